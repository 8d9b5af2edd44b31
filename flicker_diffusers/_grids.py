"""Seeded batches of samples, and pictures of them."""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import torch
from diffusers.utils import make_image_grid, numpy_to_pil
from PIL import Image

from ._files import StrPath, atomic_file


def image_generators(seed: int, start: int, count: int) -> list[torch.Generator]:
    """One generator an image, so that image i is the same in any batch and on any rank."""
    # The CPU generator keeps 32 bits of its seed. The stride keeps neighbouring seeds' images apart.
    return [torch.Generator().manual_seed((seed * 0x9E3779B1 + i) % 2**32) for i in range(start, start + count)]


@contextmanager
def quiet(pipeline: Any) -> Iterator[None]:
    """Hide a pipeline's own progress bar for a while."""
    before = getattr(pipeline, "_progress_bar_config", {})
    pipeline.set_progress_bar_config(disable=True)
    try:
        yield
    finally:
        pipeline.set_progress_bar_config(**before)


def seeded_samples(
    pipeline: Any, start: int, count: int, seed: int = 0, labels: Sequence[int] | None = None, **options: Any
) -> torch.Tensor:
    """Images `start` to `start + count` of a seed, in [-1, 1]. Classes take turns unless `labels` are given."""
    generators = image_generators(seed, start, count)
    labels = pipeline._classes.cycle(start, count) if labels is None else labels
    images = pipeline(count, generator=generators, class_labels=labels, output_type="latent", **options).images
    return images.clamp(-1, 1)


def default_options(pipeline: Any) -> dict[str, Any]:
    """How to sample a model when the user does not say: its longest calibration, and its trained guidance."""
    steps = max(map(int, pipeline.config.calibrations or ()), default=None)
    guidance = (pipeline.config.training_info or {}).get("guidance_scale", 1.0)
    return {"num_inference_steps": steps, "guidance_scale": guidance}


def grid(images: torch.Tensor, columns: int | None = None, least_side: int = 1) -> Image.Image:
    """(N, C, H, W) in [-1, 1] as one picture. Small images are enlarged by a whole factor to `least_side`."""
    count, _, height, width = images.shape
    columns = min(count, columns or math.ceil(math.sqrt(count)))
    zoom = math.ceil(least_side / max(height, width))
    tiles = numpy_to_pil((images[:, :3].float() / 2 + 0.5).clamp(0, 1).permute(0, 2, 3, 1).cpu().numpy())
    tiles = [tile.resize((width * zoom, height * zoom), Image.Resampling.NEAREST) for tile in tiles]
    tiles += [Image.new("RGB", tiles[0].size, "white")] * (-count % columns)
    return make_image_grid(tiles, len(tiles) // columns, columns)


def save_picture(picture: Image.Image, path: StrPath) -> None:
    with atomic_file(path) as partial:
        picture.save(partial)
