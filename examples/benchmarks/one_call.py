"""One-call students beside the best white-noise solver, at the study's size: quality, and wall time an image.

python examples/benchmarks/one_call.py DATASET OUTPUT_DIR [TEACHER ...]

It resumes. The teachers are models of study_models.py; by default the colored flow and the white one.
"""

import sys
from functools import partial
from pathlib import Path
from typing import Any

from diffusers import DDPMPipeline, DPMSolverMultistepScheduler
from study_models import trained
from timing import ratio, report

from flicker_diffusers import FlickerDDPMPipeline
from flicker_diffusers.data import load_images
from flicker_diffusers.evaluation import ComparisonRow, Evaluator, compare, load_reference
from flicker_diffusers.training import DistillationSettings, distill

UPDATES, SAMPLES = 2500, 1000
WHITE_SOLVERS = ["dpmsolver++:clip", "dpmsolver++:quadratic:clip", "sde-dpmsolver++:clip"]


def student_of(teacher: Path, dataset: str) -> Path:
    folder = teacher.with_name(f"{teacher.name}-student")
    rare = {"save_model_epochs": 10**6, "save_images_epochs": 10**6, "checkpoints_total_limit": 1, "logger": "none"}
    options: dict[str, Any] = {"dataset_name": dataset, "resume_from_checkpoint": "latest", **rare}
    if not (folder / "model_index.json").exists():
        result = distill(DistillationSettings(model=str(teacher), output_dir=str(folder), **options))
        if result.stopped_by:
            raise KeyboardInterrupt
    return folder


def show(rows: list[ComparisonRow]) -> None:
    for row in rows:
        result = row.evaluation
        figures = " ".join(f"{name} {value:.3g}" for name, value in result.scores.items())
        shares = (
            f"precision {result.precision:.3f} recall {result.recall:.3f} copies "
            f"{result.copies and result.copies.share}"
        )
        print(f"{row.model}, {row.sampler}, {row.calls} calls: {figures} {shares}", flush=True)


def time_beside_stock(student: Any, white: Any, steps: int) -> None:
    solver = DPMSolverMultistepScheduler.from_config(white.scheduler.config, thresholding=True)
    stock = DDPMPipeline(white.unet, solver)
    for pipeline in (stock, student):
        pipeline.set_progress_bar_config(disable=True)
    for batch_size in (1, 64):
        work = partial(stock, batch_size, num_inference_steps=steps)
        speed = ratio(work, partial(student, batch_size), 40 if batch_size == 1 else 7)
        report(f"batch {batch_size}: speed over DDPMPipeline with {steps} steps of DPM-Solver++", speed)


def main(dataset: str, folder: str, *teachers: str) -> None:
    root, load = Path(folder), FlickerDDPMPipeline.from_pretrained
    reference = load_reference(dataset, 16)
    options: dict[str, Any] = {"output_dir": root / "one-call", "num_samples": SAMPLES, "seed": 1}
    score: Any = partial(compare, evaluator=Evaluator(reference, "efficientnet"), **options)
    white = load(trained("white-1000", 0, root, dataset, UPDATES))
    baseline = score({"white-1000": white}, WHITE_SOLVERS, [5, 10, 20, 50])
    show(baseline)
    for name in teachers or ("flow", "white-flow"):
        teacher = trained(name, 0, root, dataset, UPDATES)
        student = load(student_of(teacher, dataset))
        show(score({name: load(teacher)}, ["default"], [1, 4, 10]))
        with_copies = Evaluator(reference, "efficientnet", training_images=load_images(dataset, 16))
        rows = score({f"{name} student": student}, ["default"], [1], evaluator=with_copies)
        show(rows)
        # The fewest steps at which stock is as good, or else those at which it is at its best.
        stock = [row for row in baseline if row.sampler == WHITE_SOLVERS[0]]
        enough = [row for row in stock if row.score() <= rows[0].score()] or [min(stock, key=ComparisonRow.score)]
        time_beside_stock(student, white, enough[0].calls)


if __name__ == "__main__":
    main(*sys.argv[1:])
