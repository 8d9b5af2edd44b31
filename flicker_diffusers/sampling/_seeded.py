"""Seeded batches of samples, as the commands, the previews and the scores draw them."""

from collections.abc import Sequence
from typing import Any

import torch

from ._network import classes_of


def image_generators(seed: int, start: int, count: int) -> list[torch.Generator]:
    """One generator an image, so that image i is the same in any batch and on any rank."""
    # The CPU generator keeps 32 bits of its seed. The stride keeps neighbouring seeds' images apart.
    return [torch.Generator().manual_seed((seed * 0x9E3779B1 + i) % 2**32) for i in range(start, start + count)]


def seeded_samples(
    pipeline: Any, start: int, count: int, seed: int = 0, labels: Sequence[int] | None = None, **options: Any
) -> torch.Tensor:
    """Images `start` to `start + count` of a seed, in [-1, 1]. Classes take turns unless `labels` are given."""
    labels = classes_of(pipeline).cycle(start, count) if labels is None else labels
    options = {"generator": image_generators(seed, start, count), "show_progress": False, **options}
    return pipeline(count, class_labels=labels, output_type="latent", **options).images.clamp(-1, 1)


def default_options(pipeline: Any) -> dict[str, Any]:
    """How to sample a model when the user does not say: its longest calibration, and its trained guidance."""
    steps = max(map(int, pipeline.config.calibrations or ()), default=None)
    guidance = (pipeline.config.training_info or {}).get("guidance_scale", 1.0)
    return {"num_inference_steps": steps, "guidance_scale": guidance}
