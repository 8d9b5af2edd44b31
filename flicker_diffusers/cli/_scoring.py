"""What `evaluate`, `compare` and `calibrate` share."""

from .._hardware import check_memory, pick_device
from ..data import ImageDataset
from ..evaluation import Evaluation, Evaluator, load_reference
from ..evaluation.evaluator import can_have_features
from ..pipeline import FlickerDDPMPipeline
from ._options import ScoringOptions


def make_evaluator(
    options: ScoringOptions,
    pipeline: FlickerDDPMPipeline,
    device: str | None,
    distributed: bool = False,
    training_images: ImageDataset | None = None,
) -> Evaluator:
    check_memory(pipeline.unet, pipeline.sample_shape, min(options.batch_size, options.num_samples), "--batch_size")
    reference = load_reference(options, pipeline.sample_shape[1:], options.split)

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
            training_images=training_images,
        )

    if options.features or options.inception_weights:
        return build(options.features or "inception")
    if not can_have_features(reference.shape):
        return build("none")
    return build("dinov2")


def describe(result: Evaluation) -> str:
    return (
        f"{result.num_samples:,} samples against {result.num_reference:,} images of the {result.split} split; "
        f"features: {result.extractor}"
    )
