"""Recipes for `train --pretrained_model_name_or_path`: short fine-tunes of the white model of fit_models.py.

python examples/benchmarks/fine_tune.py --output_dir runs/fit
"""

import statistics
from dataclasses import dataclass
from typing import Any

import tyro
from fit_models import Sources
from resumable import trained

from flicker_diffusers import FlickerDDPMPipeline
from flicker_diffusers._io import read_json, write_json
from flicker_diffusers.evaluation import Evaluator

_OWN_SCHEDULE = {"ddpm_num_steps": 1000, "ddpm_beta_end": 0.02}
_PLAIN = {"predict_white_noise": False, "whitened_loss": False}
RECIPES: dict[str, dict[str, Any]] = {
    "full kernel, white output": {"noise_strength": 1.0, "predict_white_noise": True},
    "mild, white output": {"noise_strength": 0.2, "predict_white_noise": True},
    "mild, whitened loss": {"noise_strength": 0.2, "predict_white_noise": False, "whitened_loss": True},
    "mild, plain loss": {"noise_strength": 0.2, **_PLAIN},
    "mild, plain loss, the model's schedule": {"noise_strength": 0.2, **_PLAIN, **_OWN_SCHEDULE},
}


@dataclass
class Settings(Sources):
    """The size of the study."""

    updates: int = 250
    seeds: tuple[int, ...] = (0, 1)
    samples: int = 600


def main(settings: Settings) -> None:
    evaluator = Evaluator(settings.subject("white").real(), "dinov2-small", max_reference=2000)
    source = {
        "dataset_name": settings.dataset_name,
        "pretrained_model_name_or_path": str(settings.output_dir / "white"),
    }
    for index, (name, recipe) in enumerate(RECIPES.items()):
        distances = []
        for seed in settings.seeds:
            folder = settings.output_dir / f"fine-tune-{index}-{settings.updates}-{seed}"
            trained(folder, **source, **recipe, measured_start=True, max_train_steps=settings.updates, seed=seed)
            if not (folder / "scores.json").exists():
                pipeline = FlickerDDPMPipeline.from_pretrained(folder)
                result = evaluator.evaluate(pipeline, settings.samples, seed, num_inference_steps=20)
                write_json(folder / "scores.json", result.scores)
            distances.append(read_json(folder / "scores.json")["frechet_distance"])
        print(f"{name}: {statistics.mean(distances):.0f} of", [round(value) for value in distances], flush=True)


if __name__ == "__main__":
    main(tyro.cli(Settings))
