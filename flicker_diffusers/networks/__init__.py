"""Networks for data that diffusers' own do not fit."""

from .unet_2d import FlickerUNet2DModel
from .unet_nd import FlickerUNetNDModel

__all__ = ["FlickerUNet2DModel", "FlickerUNetNDModel"]
