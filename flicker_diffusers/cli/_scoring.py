"""The options that `evaluate`, `compare` and `calibrate` share."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass

from ..data import DataSettings
from ..evaluation import Evaluation, Evaluator, load_reference
from ._common import Dtype, pick_device

logger = logging.getLogger(__name__)


@dataclass(frozen=True, kw_only=True)
class ScoringOptions(DataSettings):
    features: str | None = None
    """dinov2, any transformers vision model, inception (FID and KID), efficientnet, or none. By default
    DINOv2, or none if it cannot be had."""
    inception_weights: str | None = None
    """A local copy of torch-fidelity's Inception weights."""
    split: str | None = None
    """The real images to score against. By default the test split."""
    num_samples: int = 10_000
    max_reference: int = 50_000
    """Use at most this many real images."""
    guidance_scale: float | None = None
    """By default the one that the trainer recorded."""
    batch_size: int = 128
    seed: int = 0
    dtype: Dtype = "float32"
    """The network's precision. bfloat16 is faster on hardware that has it."""
    device: str | None = None
    json: bool = False
    """Print only JSON on standard output."""


def make_evaluator(
    options: ScoringOptions, size: Sequence[int], device: str | None, distributed: bool = False
) -> Evaluator:
    reference = load_reference(options, size, options.split)

    def build(features: str) -> Evaluator:
        return Evaluator(
            reference,
            features,
            inception_weights=options.inception_weights,
            max_reference=options.max_reference,
            batch_size=options.batch_size,
            device=pick_device(device),
            cache_dir=options.cache_dir,
            distributed=distributed,
        )

    if options.features or options.inception_weights:
        return build(options.features or "inception")
    try:
        return build("dinov2")
    except OSError as error:
        logger.warning("%s Going on with the measures that need no download.", error)
        return build("none")


def describe(result: Evaluation) -> str:
    return (
        f"{result.num_samples:,} samples against {result.num_reference:,} images of the {result.split} split; "
        f"features: {result.extractor}"
    )
