"""One reader for every source of pictures, sounds and volumes. It yields tensors in [-1, 1].

`load_images` gives an `ImageDataset`. Internally, `locations` tells where a name leads, `sources` finds the records
there, and `decoders` reads them. They are then scaled, and cached on disk.
"""

from typing import TYPE_CHECKING

from .. import _lazy
from .settings import DataSettings

if TYPE_CHECKING:
    from .captions import load_captions
    from .dataset import ImageDataset, load_images
    from .records import MissingSplitError

__all__ = ["DataSettings", "ImageDataset", "MissingSplitError", "load_captions", "load_images"]

_HOMES = {
    "ImageDataset": ".dataset",
    "MissingSplitError": ".records",
    "load_captions": ".captions",
    "load_images": ".dataset",
}
__getattr__, __dir__ = _lazy.exports(__name__, _HOMES)
