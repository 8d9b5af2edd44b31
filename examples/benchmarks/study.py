"""The CIFAR-10 study behind docs/results.md: train every model, score every sampler, write the tables.

    python examples/benchmarks/study.py --output_dir runs/study

It needs the `efficientnet` extra, and resumes where it stopped.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

import torch
import tyro
from study_models import MODELS, calibrated, trained
from study_report import Result, write_report

from flicker_diffusers import FlickerDDPMPipeline
from flicker_diffusers.data import load_images
from flicker_diffusers.evaluation import Evaluator, compare, load_reference

Section = Literal["baselines", "ours", "calibration", "variations", "fine_tuning", "paper"]
FEW = [5, 10, 20]
SPACINGS = {
    "ddpm": ["trailing", "quadratic"],
    "ddim": ["trailing", "quadratic"],
    "dpmsolver++": ["trailing:clip", "quadratic:clip", "karras:clip"],
}


@dataclass
class Study:
    dataset_name: str = "uoft-cs/cifar10"
    output_dir: Path = Path("runs/study")
    updates: int = 2500
    """The training budget of one model, in updates of 64 images."""
    num_samples: int = 2000
    dtype: Literal["bfloat16", "float32"] = "bfloat16"
    """The network's precision in sampling. Use float32 on a CPU without native bfloat16."""
    only: tuple[Section, ...] = ()
    """Run these sections, and write no report."""

    def __post_init__(self) -> None:
        self.results: list[Result] = []
        self.training_images = load_images(self.dataset_name, 16)
        self.evaluator = Evaluator(load_reference(self.dataset_name, 16), "efficientnet")

    def run(self, model: str, sampler: str, steps: Sequence[int], seeds: Sequence[int] | None = None) -> list[Result]:
        """Score one sampler. Each training seed is also the sampling seed, so the spread covers both."""
        results, dtype = [], getattr(torch, self.dtype)
        for seed in seeds or range(MODELS[model][0]):
            folder = trained(model, seed, self.output_dir / "models", self.dataset_name, self.updates)
            folder = calibrated(folder, list(steps), self.dataset_name, dtype) if sampler == "calibrated" else folder
            rows = compare(
                *({model: FlickerDDPMPipeline.from_pretrained(folder, dtype=dtype)}, [sampler], steps),
                *(self.evaluator, self.output_dir),
                num_samples=self.num_samples,
                seed=seed,
                training_images=self.training_images,
            )
            results += [Result(model, sampler, seed, row.calls, row.evaluation.scores) for row in rows]
        for result in results:
            print(result, flush=True)
        self.results += results
        return results

    def baselines(self) -> None:
        """Every spacing is tried on seed 0 up to 20 calls. Seed 1 and the longer runs take the winner."""
        for solver, spacings in SPACINGS.items():
            tried = [r for spacing in spacings for r in self.run("white-1000", f"{solver}:{spacing}", FEW, [0])]
            for steps in FEW:
                best = min((r for r in tried if r.calls == steps), key=lambda r: r.distance).sampler
                self.run("white-1000", best, [steps], [1])
            self.run("white-1000", best, [50])
            self.run("white-1000", best, [150], None if solver == "ddpm" else [0])
        self.run("white-1000", "ddpm:trailing", [50, 150], [0])

    def ours(self) -> None:
        self.run("flicker", "ddpm", [*FEW, 50])
        self.run("flicker", "ddpm", [150], [0])
        self.run("flicker", "dpmsolver++:quadratic:clip", FEW, [0])

    def calibration(self) -> None:
        for model in ("flicker", "white-1000"):
            self.run(model, "calibrated", [5, 10])

    def variations(self) -> None:
        for model in ("eta-0.5", "eta-0.1", "measured", "flicker-150"):
            self.run(model, "ddpm", FEW, [0])
            self.run(model, "calibrated", [5], [0])

    def fine_tuning(self) -> None:
        for model in MODELS:
            if model.startswith(("tuned", "scratch")):
                self.run(model, "ddpm", [20])

    def paper(self) -> None:
        for model in ("white-150", "flicker-150"):
            self.run(model, "ddpm:large:noclip", [150])
        self.run("white-150", "ddpm:large:noclip:matched", [150])
        for model in ("white-500", "flicker-500"):
            self.run(model, "ddpm:large:noclip", [500])

    def real_images(self) -> None:
        for seed in range(2):
            images, _ = self.training_images.read(range(seed * self.num_samples, (seed + 1) * self.num_samples))
            self.results.append(Result("real", "training images", seed, 0, self.evaluator.score(images).scores))


if __name__ == "__main__":
    study = tyro.cli(Study, use_underscores=True, description=__doc__)
    for section in study.only or ("baselines", "ours", "calibration", "variations", "fine_tuning", "paper"):
        getattr(study, section)()
    if not study.only:
        study.real_images()
        write_report(study.results, study.output_dir, study.num_samples)
