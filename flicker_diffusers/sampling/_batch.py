"""The two ends of a call: the batch that its arguments describe, and the form of its result."""

from typing import Any

import torch
from diffusers.utils import numpy_to_pil

from .._validation import check_count
from ..noise import AXES, Generators, check_floating, white_noise, working_dtype
from ._classes import Labels
from ._model import Model
from ._units import Units


def batch_of(
    model: Model,
    batch_size: int,
    class_labels: Labels,
    latents: torch.Tensor | None,
    generator: Generators,
    images: int = 1,
) -> tuple[torch.Tensor, list[int] | None]:
    """The white noise to start from, and one label a sample. `images` is the number that are being edited."""
    if isinstance(batch_size, str | list):
        raise TypeError(
            f"The first argument is batch_size, but got {batch_size!r:.60}. Pass classes as class_labels=."
        )
    check_count("batch_size", batch_size)
    dtype = working_dtype(model.dtype)
    labels = None if class_labels is None else model.classes.indices(class_labels)
    if latents is None:
        count = batch_size if batch_size > 1 else max(images, len(labels or ()))
        latents = white_noise((count, *model.sample_shape), generator, model.device, dtype)
    _check_latents(model, latents, batch_size)
    if labels is not None and len(labels) == 1:
        labels = labels * len(latents)
    if labels is not None and len(labels) != len(latents):
        raise ValueError(f"Got {len(labels)} class_labels for {len(latents)} images. Pass one, or one an image.")
    return latents.to(model.device, dtype), labels


def _check_latents(model: Model, latents: torch.Tensor, batch_size: int) -> None:
    check_floating("latents", latents)
    config = model.network.config
    ndim = config.get("ndim", 2) if config.sample_size is None else len(model.sample_shape) - 1
    if latents.ndim != ndim + 2 or latents.shape[1] != config.in_channels or batch_size not in (1, len(latents)):
        raise ValueError(
            f"`latents` has the shape {tuple(latents.shape)}, but batch_size={batch_size} and this model need "
            f"({batch_size}, {config.in_channels}, {AXES[ndim]}), of rank {ndim + 2}."
        )


def postprocess(sample: torch.Tensor, unit: torch.Tensor, output_type: str | None, units: Units) -> Any:
    """`unit` is `sample` in [0, 1]."""
    is_picture = sample.ndim == 4 and sample.shape[1] <= 4
    output_type = output_type or ("pil" if is_picture else "data")
    if output_type == "pil" and not is_picture:
        raise ValueError(
            f'Samples of shape {tuple(sample.shape[1:])} are no pictures. Use output_type="data" or "pt".'
        )
    if output_type in ("latent", "pt"):
        return sample if output_type == "latent" else unit
    if output_type == "data":
        return units.to_data(sample)
    arrays = unit.float().movedim(1, -1).cpu().numpy()
    return arrays if output_type == "np" else numpy_to_pil(arrays)


def image_generators(seed: int, start: int, count: int) -> list[torch.Generator]:
    """One generator an image, so that image i is the same in any batch and on any rank."""
    # The CPU generator keeps 32 bits of its seed. The stride keeps neighbouring seeds' images apart.
    return [torch.Generator().manual_seed((seed * 0x9E3779B1 + i) % 2**32) for i in range(start, start + count)]
