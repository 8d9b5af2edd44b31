"""`train` and `distill`: two objectives on one loop."""

from dataclasses import replace
from pathlib import Path

from .._files import read_json
from .._models import open_model
from ..data import load_images
from ..hub._from_checkpoint import STATE
from ..pipeline import FlickerDDPMPipeline
from . import _model
from ._denoising import Denoising
from ._distilling import GAIN_LIMIT, Distilling
from ._loop import Run, TrainingResult
from ._model_data import with_model_data
from ._presets import REVISIONS
from .settings import DistillationSettings, TrainingSettings

__all__ = ["TrainingResult", "distill", "train"]


def _under_its_preset(settings: TrainingSettings, checkpoint: Path | None) -> TrainingSettings:
    """A run keeps the revision of the preset that it began under, so that its old command still resumes it."""
    if settings.preset_revision is not None:
        return settings
    recorded = {} if checkpoint is None else read_json(checkpoint / STATE)["settings"]
    if recorded.get("preset") != settings.preset:
        return replace(settings, preset_revision=REVISIONS[settings.preset])
    revision = recorded.get("preset_revision") or 1
    now, then = (TrainingSettings.from_preset(settings.preset, preset_revision=which) for which in (None, revision))
    changed = [name for name in vars(now) if getattr(now, name) != getattr(then, name) and name != "preset_revision"]
    unset = [name for name in changed if getattr(settings, name) == getattr(now, name)]
    earlier = {name: recorded.get(name, getattr(then, name)) for name in unset}
    return replace(settings, preset_revision=revision, **earlier)


def train(settings: TrainingSettings) -> TrainingResult:
    """Run or resume the training that `settings` describe, and save the pipeline in `settings.output_dir`."""
    settings.check()
    _model.build_scheduler(settings, None)
    run = Run(settings)
    settings = _under_its_preset(settings, run.checkpoint)
    return run.execute(settings, Denoising(settings))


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
    settings = with_model_data(settings, settings.model, teacher)
    dataset = load_images(settings, teacher.sample_shape[1:])
    if dataset.shape != teacher.sample_shape:
        raise ValueError(
            f"The teacher makes samples of shape {teacher.sample_shape}, but {dataset.name} has {dataset.shape}. "
            "Use the data that it was trained on."
        )
    # A run ends with the limit that it began with, or without any.
    gain_limit = read_json(run.checkpoint / STATE)["identity"].get("gain_limit") if run.checkpoint else GAIN_LIMIT
    return run.execute(settings, Distilling(settings, teacher, dataset, run.accelerator, gain_limit))
