"""One run of any objective: find its checkpoint, loop over its updates, and save what it makes."""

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

from ..._io import check_files, to_json
from ..._io.configs import init_defaults
from ...hub import check_destination, describe_for_checkpoint
from ...pipeline import FlickerDDPMPipeline
from ..config_file import write_config
from ..settings import PER_LAUNCH, RunSettings
from . import _batches, _checkpoints, _folder, _runtime
from ._announce import announce, write_contact_sheet
from ._learner import Learner
from ._objective import Objective
from ._reports import Reporter, training_info

logger = logging.getLogger(__name__)

_SAMPLING_ONLY = ("variance_type", "clip_sample", "second_order", "start_moments", "measured_start")


@dataclasses.dataclass(frozen=True)
class TrainingResult:
    """How a run ended.

    Attributes:
        output_dir: The folder with the pipeline and the checkpoints.
        steps: The updates made, with those before a resume.
        stopped_by: The signal that ended the run early, after a checkpoint was saved.
    """

    output_dir: Path
    steps: int
    stopped_by: int | None = None


class Run:
    """Made before its objective, so that a folder that cannot be used is refused before any data is read."""

    def __init__(self, settings: RunSettings) -> None:
        self.settings = settings
        self.folder = Path(settings.output_dir)
        self.accelerator = _runtime.make_accelerator(settings)
        self.main = self.accelerator.is_main_process
        self.checkpoint = self._on_main(self._find_checkpoint)
        self.saved_step = -1
        if settings.contact_sheet and self.main:
            if Path(settings.contact_sheet).suffix.lower() not in (".png", ".jpg", ".jpeg"):
                raise ValueError(f"--contact_sheet {settings.contact_sheet} must end in .png or .jpg.")
            check_files(
                [Path(settings.contact_sheet)],
                "sheet",
                settings.overwrite_output_dir,
                "--contact_sheet",
                "--overwrite_output_dir",
            )
        if settings.push_to_hub and self.main:
            private = settings.hub_private_repo or None
            check_destination(settings.repo_id, private, settings.hub_token, create=not settings.dry_run)

    def execute(self, settings: RunSettings, objective: Objective) -> TrainingResult:
        """`settings` are the first ones, completed by what the checkpoint or the teacher says."""
        self.settings = settings
        accelerator = self.accelerator
        reporter = None
        self.objective = objective
        self.dataset = objective.dataset
        self.learner = Learner(settings, accelerator, objective)
        self.batches = _batches.Batches(self.dataset, settings)
        self._restore()
        if self.main:
            announce(self.learner, self.batches, self.checkpoint)
            write_contact_sheet(self.batches, settings.contact_sheet)
            reporter = Reporter(settings, accelerator, objective)
        if settings.dry_run:
            return TrainingResult(self.folder, self.learner.step)
        with ExitStack() as stack:
            signals = stack.enter_context(_runtime.stop_requests())
            if self.main:
                self._open_folder(stack)
            stopped_by = self._loop(reporter, signals)
            accelerator.wait_for_everyone()
        if self.main and stopped_by:
            message = "Stopped at step %d and saved. Continue with --resume_from_checkpoint latest."
            logger.warning(message, self.learner.step)
        elif self.main:
            logger.info("Saved the pipeline in %s.", self.folder)
        return TrainingResult(self.folder, self.learner.step, stopped_by)

    def _restore(self) -> None:
        if self.checkpoint is None:
            return
        _checkpoints.check_same_run(self.checkpoint, self._identity(), self._recorded_settings())
        self.learner.restore(*_checkpoints.load(self.checkpoint))
        if self.checkpoint.parent.resolve() == self.folder.resolve():
            self.saved_step = self.learner.step

    def _open_folder(self, stack: ExitStack) -> None:
        stack.enter_context(_folder.locked(self.folder))
        _folder.prepare(self.folder, self.checkpoint, self.learner.step)
        write_config(self.folder, self.settings, self.objective.command)
        self.accelerator.init_trackers("flicker-diffusers", {k: str(v) for k, v in self._recorded_settings().items()})
        for tracker in self.accelerator.trackers:
            stack.callback(tracker.finish)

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
        parts = (self.learner.unet, self.objective.scheduler)
        values = {key: part.config.get(key) for part in parts for key in init_defaults(type(part))}
        values |= {"class_names": self.objective.class_names, "use_ema": self.settings.use_ema}
        values |= self.objective.identity() | {
            "optimizer": self.settings.optimizer,
            "network": type(self.learner.unet).__name__,
        }
        return {key: value for key, value in values.items() if key not in _SAMPLING_ONLY}

    def _recorded_settings(self) -> dict[str, Any]:
        values = {key: value for key, value in dataclasses.asdict(self.settings).items() if key not in PER_LAUNCH}
        values |= {"data_fingerprint": self.dataset.fingerprint[:16], "processes": self.accelerator.num_processes}
        return json.loads(to_json(values))

    def _pipeline(self, unet: Any) -> FlickerDDPMPipeline:
        info = training_info(self.settings, self.dataset, self.learner.step, self.learner.seen)
        return self.objective.pipeline(unet, info)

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
            state |= {
                "format_version": self.objective.format_version,
                "pipeline": describe_for_checkpoint(self._pipeline(self.learner.unet).as_model()),
            }
            _checkpoints.save(self.folder, state, tensors, self.settings.checkpoints_total_limit)
        self.saved_step = self.learner.step

    def _due(self) -> set[str]:
        """The jobs that follow the present step."""
        settings = self.settings
        step = self.learner.step
        periods = {
            "checkpoint": settings.checkpointing_steps,
            "preview": settings.save_images_epochs * self.learner.epoch_steps,
            "model": settings.save_model_epochs * self.learner.epoch_steps,
            "score": settings.evaluation_steps,
        }
        return {
            job for job, period in periods.items() if period and (step % period == 0 or step >= self.learner.total)
        }

    def _do(self, jobs: set[str], reporter: Reporter | None) -> None:
        if not self.learner.is_finite():
            raise self._diverged("weights")
        if "checkpoint" in jobs:
            self._save_checkpoint()
        if reporter is not None and jobs == {"checkpoint"}:
            reporter.plot()
        elif reporter is not None:
            pipeline = self._pipeline(self.learner.export())
            reporter.report(jobs, pipeline, self.learner.step, last=self.learner.step >= self.learner.total)
            pipeline.to("cpu")

    def _agree(self, losses: list[torch.Tensor], signals: list[int]) -> tuple[float, int | None]:
        """The mean loss over all ranks, and a signal that any of them has received."""
        notes = torch.tensor([0.0, *(n in signals for n in _runtime.SIGNALS)], device=self.accelerator.device)
        notes[0] = torch.stack(losses).mean()
        loss, *votes = self.accelerator.reduce(notes, "mean").tolist()
        if not math.isfinite(loss):
            raise self._diverged("loss")
        return loss, next((number for number, vote in zip(_runtime.SIGNALS, votes, strict=True) if vote), None)

    def _loop(self, reporter: Reporter | None, signals: list[int]) -> int | None:
        """Train to the end, or until a signal arrives; return that signal."""
        settings = self.settings
        learner = self.learner
        accelerator = self.accelerator
        if learner.step >= learner.total:  # killed between the last checkpoint and the saved model
            self._do(self._due() - {"score"}, reporter)
            return None
        count = (learner.total - learner.step) * settings.gradient_accumulation_steps
        ranks = accelerator.process_index, accelerator.num_processes
        stream = _batches.stream(self.batches, learner.seen, count, *ranks, settings.dataloader_num_workers)
        losses: list[torch.Tensor] = []
        with (
            closing(stream),
            tqdm(desc="Training", initial=learner.step, total=learner.total, disable=not self.main) as bar,
        ):
            while learner.step < learner.total:
                losses.append(learner.update(stream))
                bar.update()
                jobs = self._due()
                logs = learner.step % settings.logging_steps == 0
                # Reading the loss stalls a GPU, so there the ranks compare notes only when something is due.
                if not (jobs or logs or accelerator.device.type == "cpu"):
                    continue
                loss, stop = self._agree(losses, signals)
                if logs or jobs or stop:
                    losses.clear()
                    bar.set_postfix(loss=f"{loss:.4f}", refresh=False)
                    if reporter is not None:
                        rate = learner.learning_rate
                        epoch = learner.seen / len(self.dataset)
                        reporter.log(learner.step, {"loss": loss, "lr": rate, "epoch": epoch})
                if jobs or stop:
                    self._do({"checkpoint"} if stop else jobs, reporter)
                if stop:
                    return stop
        return None
