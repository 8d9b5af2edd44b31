"""A user's images and masks, as checked tensors."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from ..sampling import Units
from ._pictures import Picture, as_image, as_mask

_TOLERANCE = 1e-3


def default_strength(has_mask: bool) -> float:
    """As in diffusers' image-to-image and inpainting pipelines."""
    return 1.0 if has_mask else 0.8


def _in_unit_range(item: Any, channels: int, units: Units) -> Any:
    """What diffusers' processor would scale wrongly, or not at all."""
    if isinstance(item, Picture):
        return as_image(item, channels, units.value_range).astype(np.float32)
    if not isinstance(item, np.ndarray | torch.Tensor):
        raise TypeError(f"Got a {type(item).__name__} for an image. Pass PIL images, paths, arrays or tensors.")
    if isinstance(item, np.ndarray) and item.dtype == np.uint16 and item.max() > 1:
        return item.astype(np.float32) / 65535
    is_bytes = item.dtype in (np.uint8, torch.uint8) and item.max() > 1
    if isinstance(item, np.ndarray):
        item = item.astype(np.float32)
    elif not item.is_floating_point():
        item = item.float()
    return item / 255 if is_bytes else item


def _as_batch(item: Any, shape: tuple[int, ...]) -> torch.Tensor:
    """As in diffusers, an array has its channels last and a tensor has them first. One channel may be left out."""
    from diffusers.image_processor import VaeImageProcessor

    is_array = isinstance(item, np.ndarray)
    rank = len(shape)
    if shape[0] == 1 and item.ndim <= rank and tuple(item.shape[1 - rank :]) == shape[1:]:
        return torch.as_tensor(item).reshape(-1, *shape)
    batch = item[None] if item.ndim == rank else item
    if is_array and batch.ndim == 4:
        return VaeImageProcessor.numpy_to_pt(np.ascontiguousarray(batch))
    return torch.as_tensor(batch).movedim(-1, 1) if is_array and batch.ndim > 2 else torch.as_tensor(batch)


def unit_tensor(name: str, value: Any, shape: tuple[int, ...], units: Units) -> torch.Tensor:
    """(N, *shape) in [0, 1]."""
    items = value if isinstance(value, list | tuple) else [value]
    batches = [_as_batch(_in_unit_range(item, shape[0], units), shape) for item in items]
    if not sum(map(len, batches)):
        raise ValueError(f"`{name}` is empty. Pass at least one.")
    for batch in batches:
        if tuple(batch.shape[1:]) != shape:
            raise ValueError(
                f"`{name}` has the size {tuple(batch.shape[1:])} with its channels first, but this model "
                f"needs {shape}. "
                "Resize or crop it. Arrays have their channels last, and tensors have them first."
            )
    result = torch.cat(batches)
    if not (result.min() >= -_TOLERANCE and result.max() <= 1 + _TOLERANCE):
        raise ValueError(f"`{name}` has values from {result.min():g} to {result.max():g}. Scale them to [0, 1].")
    return result.clamp(0, 1)


def _mask(value: Any, shape: tuple[int, ...], units: Units) -> torch.Tensor:
    if not isinstance(value, np.ndarray | torch.Tensor):
        items = value if isinstance(value, list | tuple) else [value]
        value = [as_mask(item) if isinstance(item, Picture) else item for item in items]
    is_rgb = isinstance(value, np.ndarray) and value.shape[-len(shape) :] == (*shape[1:], 3)
    mask = unit_tensor("mask_image", value.max(-1, keepdims=True) if is_rgb else value, (1, *shape[1:]), units) >= 0.5
    if not mask.flatten(1).any(1).all():
        raise ValueError("`mask_image` is empty, so there is nothing to repaint. Make the region to fill white, or 1.")
    return mask


@dataclass(frozen=True)
class Edit:
    image: torch.Tensor  # in [0, 1]
    mask: torch.Tensor | None  # True is repainted
    strength: float

    @classmethod
    def of(cls, image: Any, mask_image: Any, strength: float | None, shape: tuple[int, ...], units: Units) -> "Edit":
        if image is None:
            raise ValueError("`mask_image` and `strength` apply to an image. Pass it as `image`, or leave them out.")
        if strength is None:
            strength = default_strength(has_mask=mask_image is not None)
        if not 0 < strength <= 1:
            raise ValueError(f"strength must be above 0 and at most 1, but got {strength}.")
        mask = None if mask_image is None else _mask(mask_image, shape, units)
        return cls(unit_tensor("image", image, shape, units), mask, strength)

    def __len__(self) -> int:
        return max(len(self.image), 0 if self.mask is None else len(self.mask))

    def for_batch(self, like: torch.Tensor) -> "Edit":
        """One image and one mask for each sample of `like`, on its device."""
        for name, part in (("images", self.image), ("masks", self.mask)):
            if part is not None and len(part) not in (1, len(like)):
                raise ValueError(f"Got {len(part)} {name} for a batch of {len(like)}. Pass one, or one a sample.")
        if like.shape[1:] != self.image.shape[1:]:
            raise ValueError(f"`latents` has the shape {tuple(like.shape)}, but must match the image's size.")
        mask = None if self.mask is None else self.mask.to(like.device).expand(len(like), *self.mask.shape[1:])
        return Edit(self.image.to(like).expand_as(like), mask, self.strength)

    @property
    def clean(self) -> torch.Tensor:
        return 2 * self.image - 1

    def steps_of(self, grid: list[float]) -> list[float]:
        """The last share of a grid, as in diffusers' image-to-image pipelines."""
        count = int(len(grid) * self.strength)
        if count < 1:
            raise ValueError(
                f"strength={self.strength} leaves none of the {len(grid)} steps. Raise it, or num_inference_steps."
            )
        return grid[-count:]
