"""`train` and `distill`: two objectives on one loop."""

from .._models import open_model
from ..data import load_images
from ..pipeline import FlickerDDPMPipeline
from . import _model
from ._denoising import Denoising
from ._distilling import Distilling
from ._loop import Run, TrainingResult
from .settings import DistillationSettings, TrainingSettings

__all__ = ["TrainingResult", "distill", "train"]


def train(settings: TrainingSettings) -> TrainingResult:
    """Run or resume the training that `settings` describe, and save the pipeline in `settings.output_dir`."""
    settings.check()
    _model.build_scheduler(settings, None)
    run = Run(settings)
    return run.execute(Denoising(settings))


def distill(settings: DistillationSettings, teacher: FlickerDDPMPipeline | None = None) -> TrainingResult:
    """Run or resume a distillation, and save the student in `settings.output_dir`.

    The teacher is `settings.model`, unless a pipeline is given. It is never changed.
    """
    settings.check()
    if teacher is None and settings.model is None:
        raise ValueError("No teacher was named. Set `model` in the settings, or pass a pipeline as `teacher`.")
    run = Run(settings)
    if teacher is None:
        teacher = open_model(str(settings.model), token=settings.hub_token, cache_dir=settings.cache_dir)
    dataset = load_images(settings, teacher.sample_shape[1:])
    if dataset.shape != teacher.sample_shape:
        raise ValueError(
            f"The teacher makes samples of shape {teacher.sample_shape}, but {dataset.name} has {dataset.shape}. "
            "Use the data that it was trained on."
        )
    return run.execute(Distilling(settings, teacher, dataset, run.accelerator))
