"""Networks for data that diffusers' own do not fit, and a hash of any network's weights."""

from ._hashing import weights_hash
from ._wrappers import has_adapters, plain_network, unwrapped
from .unet_2d import FlickerUNet2DModel
from .unet_nd import FlickerUNetNDModel

__all__ = ["FlickerUNet2DModel", "FlickerUNetNDModel", "has_adapters", "plain_network", "unwrapped", "weights_hash"]
