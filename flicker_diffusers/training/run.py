"""`train`: set a run up, loop over its updates, and save what it makes."""

import dataclasses
import json
import logging
import math
from contextlib import ExitStack, closing
from pathlib import Path
from typing import Any

import torch
from accelerate.utils import broadcast_object_list
from tqdm.auto import tqdm

from .._config import init_defaults
from .._files import to_json
from ..pipeline import FlickerDDPMPipeline
from . import _batches, _checkpoints, _folder, _model, _process
from ._announce import announce
from ._learner import Learner
from ._reports import Reporter, training_info
from .settings import TrainingSettings

__all__ = ["TrainingResult", "train"]

logger = logging.getLogger(__name__)

_SAMPLING_ONLY = ("variance_type", "clip_sample")
_PER_LAUNCH = ("hub_token", "resume_from_checkpoint", "overwrite_output_dir", "dry_run", "local_rank", "output_dir")


@dataclasses.dataclass(frozen=True)
class TrainingResult:
    output_dir: Path
    steps: int
    stopped_by: int | None = None
    """The signal that ended the run early, after a checkpoint was saved."""


class _Run:
    def __init__(self, settings: TrainingSettings) -> None:
        self.settings, self.folder = settings, Path(settings.output_dir)
        _model.build_scheduler(settings, None)
        self.accelerator = accelerator = _process.make_accelerator(settings)
        self.main = accelerator.is_main_process
        self.checkpoint = self._on_main(self._find_checkpoint)
        unet, self.dataset, self.class_names = _model.build_network(settings)
        self.scheduler = _model.build_scheduler(settings, self.dataset)
        per_step = settings.train_batch_size * settings.gradient_accumulation_steps * accelerator.num_processes
        self.epoch_steps = math.ceil(len(self.dataset) / per_step)
        self.total = settings.max_train_steps or settings.num_epochs * self.epoch_steps
        self.learner = Learner(settings, accelerator, unet, self.scheduler, self.total)
        self.batches = _batches.Batches(self.dataset, settings)
        self.saved_step = -1
        if self.checkpoint is not None:
            _checkpoints.check_same_run(self.checkpoint, self._identity(), self._recorded_settings())
            self.learner.restore(*_checkpoints.load(self.checkpoint))
            own = self.checkpoint.parent.resolve() == self.folder.resolve()
            self.saved_step = self.learner.step if own else -1

    def _on_main(self, function: Any) -> Any:
        return broadcast_object_list([function() if self.main else None])[0]

    def _find_checkpoint(self) -> Path | None:
        wanted = self.settings.resume_from_checkpoint
        checkpoint = _checkpoints.find(self.folder, wanted) if wanted else None
        _folder.check_free(self.folder, checkpoint, bool(wanted), self.settings.overwrite_output_dir)
        if wanted and checkpoint is None:
            logger.warning("%s has no checkpoint yet. Starting a new run.", self.folder)
        return checkpoint

    def _identity(self) -> dict[str, Any]:
        """What must not change on a resume."""
        parts = (self.learner.unet, self.scheduler)
        values = {key: part.config[key] for part in parts for key in init_defaults(type(part))}
        values |= {"class_names": self.class_names, "use_ema": self.settings.use_ema}
        return {key: value for key, value in values.items() if key not in _SAMPLING_ONLY}

    def _recorded_settings(self) -> dict[str, Any]:
        values = {key: value for key, value in dataclasses.asdict(self.settings).items() if key not in _PER_LAUNCH}
        values |= {"data_fingerprint": self.dataset.fingerprint[:16], "processes": self.accelerator.num_processes}
        return json.loads(to_json(values))

    def _pipeline(self) -> FlickerDDPMPipeline:
        info = training_info(self.settings, self.dataset, self.learner.step, self.learner.seen)
        if self.class_names and self.settings.label_dropout:
            info["guidance_scale"] = self.settings.guidance_scale
        names = dict(enumerate(self.class_names)) or None
        pipeline = FlickerDDPMPipeline(self.learner.export(), self.scheduler, names, training_info=info)
        pipeline.set_progress_bar_config(disable=True)
        return pipeline.to(self.accelerator.device)

    def _diverged(self, what: str) -> FloatingPointError:
        kept = f"checkpoint-{self.saved_step} is intact" if self.saved_step >= 0 else "no checkpoint was saved"
        return FloatingPointError(
            f"The {what} became non-finite by step {self.learner.step}; {kept}. Lower --learning_rate or turn "
            "--mixed_precision off, then run again with --resume_from_checkpoint latest."
        )

    def _save_checkpoint(self) -> None:
        if self.main and self.saved_step != self.learner.step:
            state, tensors = self.learner.state()
            state |= {"identity": self._identity(), "settings": self._recorded_settings()}
            _checkpoints.save(self.folder, state, tensors, self.settings.checkpoints_total_limit)
        self.saved_step = self.learner.step

    def _due(self) -> set[str]:
        """The jobs that follow the present step."""
        settings, step = self.settings, self.learner.step
        periods = {
            "checkpoint": settings.checkpointing_steps,
            "preview": settings.save_images_epochs * self.epoch_steps,
            "model": settings.save_model_epochs * self.epoch_steps,
            "score": settings.evaluation_steps,
        }
        return {job for job, period in periods.items() if period and (step % period == 0 or step >= self.total)}

    def _do(self, jobs: set[str], reporter: Reporter | None) -> None:
        if not self.learner.is_finite():
            raise self._diverged("weights")
        if "checkpoint" in jobs:
            self._save_checkpoint()
        if reporter is not None and jobs == {"checkpoint"}:
            reporter.plot()
        elif reporter is not None:
            pipeline = self._pipeline()
            reporter.report(jobs, pipeline, self.learner.step, last=self.learner.step >= self.total)
            pipeline.to("cpu")

    def _agree(self, losses: list[torch.Tensor], signals: list[int]) -> tuple[float, int | None]:
        """The mean loss over all ranks, and a signal that any of them has received."""
        notes = torch.tensor([0.0, *(n in signals for n in _process.SIGNALS)], device=self.accelerator.device)
        notes[0] = torch.stack(losses).mean()
        loss, *votes = self.accelerator.reduce(notes, "mean").tolist()
        if not math.isfinite(loss):
            raise self._diverged("loss")
        return loss, next((number for number, vote in zip(_process.SIGNALS, votes, strict=True) if vote), None)

    def loop(self, reporter: Reporter | None, signals: list[int]) -> int | None:
        """Train to the end, or until a signal arrives; return that signal."""
        settings, learner, accelerator = self.settings, self.learner, self.accelerator
        if learner.step >= self.total:  # killed between the last checkpoint and the saved model
            self._do(self._due() - {"score"}, reporter)
            return None
        count = (self.total - learner.step) * settings.gradient_accumulation_steps
        ranks = accelerator.process_index, accelerator.num_processes
        stream = _batches.stream(self.batches, learner.seen, count, *ranks, settings.dataloader_num_workers)
        losses: list[torch.Tensor] = []
        with (
            closing(stream),
            tqdm(desc="Training", initial=learner.step, total=self.total, disable=not self.main) as bar,
        ):
            while learner.step < self.total:
                losses.append(learner.update(stream))
                bar.update()
                jobs, logs = self._due(), learner.step % settings.logging_steps == 0
                # Reading the loss stalls a GPU, so there the ranks compare notes only when something is due.
                if not (jobs or logs or accelerator.device.type == "cpu"):
                    continue
                loss, stop = self._agree(losses, signals)
                if logs or jobs or stop:
                    losses.clear()
                    bar.set_postfix(loss=f"{loss:.4f}", refresh=False)
                    if reporter is not None:
                        rate, epoch = learner.learning_rate(learner.step - 1), learner.seen / len(self.dataset)
                        reporter.log(learner.step, {"loss": loss, "lr": rate, "epoch": epoch})
                if jobs or stop:
                    self._do({"checkpoint"} if stop else jobs, reporter)
                if stop:
                    return stop
        return None


def train(settings: TrainingSettings) -> TrainingResult:
    """Run or resume the training that `settings` describe, and save the pipeline in `settings.output_dir`."""
    settings._check()
    run = _Run(settings)
    accelerator, reporter = run.accelerator, None
    with ExitStack() as stack:
        if run.main:
            announce(run.learner, run.batches, run.class_names, run.total, run.checkpoint)
        if settings.dry_run:
            return TrainingResult(run.folder, run.learner.step)
        signals = stack.enter_context(_process.stop_requests())
        if run.main:
            reporter = Reporter(settings, accelerator, run.dataset)
            stack.enter_context(_folder.locked(run.folder))
            _folder.prepare(run.folder, run.checkpoint, run.learner.step)
            accelerator.init_trackers("flicker-diffusers", {k: str(v) for k, v in run._recorded_settings().items()})
            for tracker in accelerator.trackers:
                stack.callback(tracker.finish)
        stopped_by = run.loop(reporter, signals)
        accelerator.wait_for_everyone()
    if run.main and stopped_by:
        logger.warning(
            "Stopped at step %d and saved. Continue with --resume_from_checkpoint latest.", run.learner.step
        )
    elif run.main:
        logger.info("Saved the pipeline in %s.", run.folder)
    return TrainingResult(run.folder, run.learner.step, stopped_by)
