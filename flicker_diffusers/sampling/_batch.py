"""The two ends of a pipeline call: the batch that its arguments describe, and the form of its result."""

from typing import Any, NamedTuple

import torch
from diffusers.utils import numpy_to_pil

from .._units import Units
from .._validation import check_count
from ..noise.generator import AXES, Generators, check_floating, white_noise, working_dtype
from ._network import Labels, classes_of


class Placement(NamedTuple):
    """Where the network runs.

    diffusers walks every module to find out, which shows at one call, so it is asked once.
    """

    device: torch.device
    dtype: torch.dtype


def batch_of(
    pipeline: Any,
    batch_size: int,
    class_labels: Labels,
    latents: torch.Tensor | None,
    generator: Generators,
    images: int,
    place: Placement,
) -> tuple[torch.Tensor, list[int] | None]:
    """The white noise to start from, and one label a sample."""
    check_count("batch_size", batch_size)
    device, dtype = place.device, working_dtype(place.dtype)
    labels = None if class_labels is None else classes_of(pipeline).indices(class_labels)
    if latents is None:
        count = batch_size if batch_size > 1 else max(images, len(labels or ()))
        latents = white_noise((count, *pipeline.sample_shape), generator, device, dtype)
    check_floating("latents", latents)
    config = pipeline.unet.config
    ndim = config.get("ndim", 2) if config.sample_size is None else len(pipeline.sample_shape) - 1
    if latents.ndim != ndim + 2 or latents.shape[1] != config.in_channels or batch_size not in (1, len(latents)):
        raise ValueError(
            f"`latents` has the shape {tuple(latents.shape)}, but batch_size={batch_size} and this model need "
            f"({batch_size}, {config.in_channels}, {AXES[ndim]}), of rank {ndim + 2}."
        )
    if labels is not None and len(labels) not in (1, len(latents)):
        raise ValueError(f"Got {len(labels)} class_labels for {len(latents)} images. Pass one, or one an image.")
    return latents.to(device, dtype), labels * len(latents) if labels and len(labels) == 1 else labels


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
