"""What a run shows of itself: sample grids, scores, curves and the saved pipeline."""

import logging
import re
from pathlib import Path
from typing import Any

import numpy as np
from accelerate import Accelerator

from ..._display import grid, save_picture
from ..._io import read_json
from ...data import ImageDataset
from ...hub import GRID, INDEX, write_card
from ...pipeline import FlickerDDPMPipeline, seeded_samples
from ..settings import RunSettings
from . import _folder
from ._objective import Objective

logger = logging.getLogger(__name__)


def training_info(settings: RunSettings, dataset: ImageDataset, step: int, seen: int) -> dict[str, Any]:
    """Facts for the model card. A local path is cut to its last part."""
    path = Path(dataset.name).expanduser()
    info: dict[str, Any] = {"dataset": path.resolve().name if path.exists() else dataset.name, "images": len(dataset)}
    if not path.exists() and re.fullmatch(r"[\w.-]+/[\w.-]+", dataset.name):
        info["hub_dataset"] = dataset.name
    return info | {"steps": step, "images_seen": seen, "ema": settings.use_ema}


class Reporter:
    """Writes to the output folder and the trackers. Only the main process calls it."""

    def __init__(self, settings: RunSettings, accelerator: Accelerator, objective: Objective) -> None:
        self.settings = settings
        self.accelerator = accelerator
        self.folder = Path(settings.output_dir)
        self.command = objective.command
        self.options = objective.sampling_options()
        self.evaluator = None
        if settings.evaluation_steps:
            from ...evaluation import Evaluator, load_reference

            reference = load_reference(settings, objective.dataset.shape[1:])
            features = settings.evaluation_features
            self.evaluator = Evaluator(reference, features, device=accelerator.device, cache_dir=settings.cache_dir)

    def log(self, step: int, values: dict[str, float]) -> None:
        _folder.append_metrics(self.folder, {"step": step, **values})
        self.accelerator.log(values, step=step)

    def preview(self, pipeline: FlickerDDPMPipeline, step: int) -> None:
        images = seeded_samples(pipeline, 0, self.settings.eval_batch_size, **self.options)
        names = pipeline.class_names
        labels = pipeline.as_model().classes.cycle(0, len(images)) or []
        picture = grid(images, least_side=64, captions=[names[label] for label in labels])
        for path in (self.folder / _folder.SAMPLES / f"step-{step:07d}.png", self.folder / GRID):
            save_picture(picture, path, self.command)
        for tracker in self.accelerator.trackers:
            if tracker.name == "tensorboard":
                tracker.log_images(
                    {"samples": np.asarray(picture.convert("RGB"))[None]}, step=step, dataformats="NHWC"
                )
            elif tracker.name == "wandb":
                tracker.log_images({"samples": [picture]}, step=step)

    def score(self, pipeline: FlickerDDPMPipeline, step: int) -> None:
        assert self.evaluator is not None
        result = self.evaluator.evaluate(pipeline, self.settings.evaluation_samples, **self.options)
        self.log(step, {f"eval/{name}": value for name, value in result.scores.items()})

    def save_model(self, pipeline: FlickerDDPMPipeline) -> None:
        saved = read_json(self.folder / INDEX) if (self.folder / INDEX).exists() else {}
        if saved.get("training_info") == pipeline.config.training_info:  # a finished run, resumed: the same weights
            pipeline.register_to_config(calibrations=saved.get("calibrations"))
        pipeline.save_pretrained(self.folder)
        write_card(pipeline.as_model(), self.folder, self.settings.repo_id)

    def report(self, jobs: set[str], pipeline: FlickerDDPMPipeline, step: int, last: bool) -> None:
        """Do the due jobs. Only a failed save, or the last push, may end a run."""
        if "model" in jobs:
            self.save_model(pipeline)
        pipeline.to(self.accelerator.device)
        try:
            if "preview" in jobs:
                self.preview(pipeline, step)
            if "score" in jobs:
                self.score(pipeline, step)
        except FloatingPointError as error:  # an early model can diverge in sampling while it trains well
            logger.warning("No samples at step %d. %s", step, error)
        self.plot()
        if "model" in jobs and self.settings.push_to_hub:
            try:
                self.push(pipeline)
            except (OSError, FloatingPointError) as error:
                if last:
                    raise
                logger.warning("%s Training goes on.", error)

    def push(self, pipeline: FlickerDDPMPipeline) -> None:
        settings = self.settings
        repo_id = settings.repo_id
        private = settings.hub_private_repo or None
        try:
            pipeline.push_to_hub(repo_id, private=private, token=settings.hub_token)
        except OSError as error:
            load = f"FlickerDDPMPipeline.from_pretrained({str(self.folder)!r})"
            raise OSError(
                f"{str(error).partition(', then retry')[0]}. The model is saved whole in {self.folder}. To retry, "
                f"add --resume_from_checkpoint latest, or call {load}.push_to_hub({repo_id!r}, private={private})."
            ) from None

    def plot(self) -> None:
        from ..._display.plotting import panels, save_figure

        rows = _folder.read_metrics(self.folder)
        scores = sorted({key for row in rows for key in row if key.startswith("eval/")})
        for file, keys in ((_folder.LOSS_CURVE, ["loss"]), (_folder.EVALUATION_CURVE, scores)):
            if not keys:
                continue
            figure, axes = panels(1, len(keys))
            for axis, key in zip(axes.flat, keys, strict=True):
                points = np.array([(row["step"], row[key]) for row in rows if row.get(key) is not None]).reshape(-1, 2)
                axis.plot(*points.T, marker="o" if len(points) < 30 else None, linewidth=1)
                label = key.removeprefix("eval/").replace("_", " ")
                axis.set(xlabel="update", ylabel=label, yscale="log" if key == "loss" and len(points) else "linear")
            save_figure(figure, self.folder / file, self.command)
