"""One reader for every source of pictures, sounds and volumes. It yields tensors in [-1, 1]."""

from typing import TYPE_CHECKING

from .. import _lazy
from .settings import DataSettings

if TYPE_CHECKING:
    from ._records import MissingSplitError
    from .dataset import ImageDataset, load_images

__all__ = ["DataSettings", "ImageDataset", "MissingSplitError", "load_images"]

_HOMES = {"ImageDataset": ".dataset", "MissingSplitError": "._records", "load_images": ".dataset"}
__getattr__, __dir__ = _lazy.exports(__name__, _HOMES)
