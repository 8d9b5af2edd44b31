"""One-call students of the `tiny` network beside the best white-noise solver: quality, and wall time an image.

python examples/benchmarks/one_call.py DATASET OUTPUT_DIR [TEACHER ...]

It resumes. The teachers are any of flow, white-flow, flicker and white-1000; by default the first two.
"""

import sys
from functools import partial
from pathlib import Path
from typing import Any

from diffusers import DDPMPipeline, DPMSolverMultistepScheduler
from resumable import distilled, reserve, trained
from study_regimes import MODELS
from timing import ratio, report

from flicker_diffusers import FlickerDDPMPipeline
from flicker_diffusers.data import load_images
from flicker_diffusers.evaluation import ComparisonRow, Evaluator, compare, load_reference

UPDATES = 2500
SAMPLES = 1000
WHITE_SOLVERS = ["dpmsolver++:clip", "dpmsolver++:quadratic:clip", "sde-dpmsolver++:clip"]


def teacher_of(name: str, root: Path, dataset: str) -> Path:
    reserve(root, load_images(dataset, 16))
    budget = {"resolution": 16, "train_batch_size": 64, "max_train_steps": UPDATES}
    return trained(root / f"{name}-seed0", dataset_name=dataset, **budget, **MODELS[name])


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
    root = Path(folder)
    load = FlickerDDPMPipeline.from_pretrained
    reference = load_reference(dataset, 16)
    options: dict[str, Any] = {"output_dir": root / "one-call", "num_samples": SAMPLES, "seed": 1}
    score: Any = partial(compare, evaluator=Evaluator(reference, "efficientnet"), **options)
    white = load(teacher_of("white-1000", root, dataset))
    baseline = score({"white-1000": white}, WHITE_SOLVERS, [5, 10, 20, 50])
    show(baseline)
    for name in teachers or ("flow", "white-flow"):
        teacher = teacher_of(name, root, dataset)
        student = load(distilled(root / f"{teacher.name}-student", teacher, dataset_name=dataset))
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
