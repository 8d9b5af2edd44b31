"""One reader for every source of images. It yields tensors in [-1, 1]."""

from ._records import MissingSplitError
from .dataset import ImageDataset, load_images
from .settings import DataSettings

__all__ = ["DataSettings", "ImageDataset", "MissingSplitError", "load_images"]
