"""One fit against the best stock solver at every count, by the distance from the converged image.

python benchmarks/solver_fit.py --models google flow latent

Every stock setting runs on a few starts, and the best three on those that are reported. Images are saved as they are
drawn, so the same command resumes.
"""

import math
import warnings
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import product
from typing import Any

import torch
import tyro
from fit_models import Name, Sources, Subject
from harness.stock_solvers import Stock, deterministic
from peft import LoraConfig

from flicker_diffusers import FlickerSolverScheduler
from flicker_diffusers._io import write_json

FINALISTS = 3
LORA_LAYERS = ["to_q", "to_k", "to_v", "to_out.0", "conv1", "conv2"]

_CHOICE_SEED = 11
_CHOICE_STARTS = 4
# Above this count, only the best few settings of the count before it are tried.
_ALL_SETTINGS_UP_TO = 16
_SHORTLIST = 8
_GUIDANCES = (1.0, 2.0, 6.5, 9.0)
_LORA_CHANGES = (0.05, 0.2)
_AWAY_COUNTS = (5, 10)


@dataclass
class Settings(Sources):
    """What to measure."""

    models: tuple[Name, ...] = ("google", "flow", "latent")
    counts: tuple[int, ...] = (3, 4, 5, 6, 8, 10, 12, 16, 25, 50)
    starts: int = 32
    seed: int = 12
    """Of the starts. The package's constants were chosen on seed 21."""
    away: bool = False
    """Also call the latent stack with other guidances, and with a LoRA."""


def rms(images: torch.Tensor, others: torch.Tensor) -> float:
    return float((images - others).square().mean().sqrt().nan_to_num(math.inf))


def rankings(subject: Subject, counts: tuple[int, ...]) -> Iterator[tuple[int, list[Stock]]]:
    """The stock settings at each count, from the best down."""
    settings = deterministic(subject.is_flow)
    truth = subject.converged(_CHOICE_STARTS, _CHOICE_SEED)
    for steps in sorted(counts):
        errors = {one: rms(subject.images(one, steps, _CHOICE_STARTS, _CHOICE_SEED), truth) for one in settings}
        ranked = sorted(errors, key=errors.__getitem__)
        yield steps, ranked
        settings = ranked[:_SHORTLIST] if steps >= _ALL_SETTINGS_UP_TO else settings


def compared(
    subject: Subject, fit: FlickerSolverScheduler, steps: int, finalists: list[Stock], settings: Settings
) -> dict[str, Any]:
    def error(solver: Any) -> float:
        starts = (settings.starts, settings.seed)
        return rms(subject.images(solver, steps, *starts), subject.converged(*starts))

    best = min(finalists, key=error)
    return {"fit": error(fit), "stock": error(best), "solver": str(best), "ratio": error(fit) / error(best)}


def with_lora(subject: Subject, change: float) -> Subject:
    """A random LoRA of rank 8, which moves each attention and convolution weight by this share of its size."""
    torch.manual_seed(0)
    unet = subject.pipeline.unet
    unet.add_adapter(LoraConfig(r=8, lora_alpha=8, target_modules=LORA_LAYERS))
    for layer in unet.modules():
        if hasattr(layer, "lora_B"):
            up = layer.lora_B["default"].weight.requires_grad_(False).normal_()
            up *= change * layer.weight.norm() / layer.get_delta_weight("default").norm()
    return replace(subject, folder=subject.folder / f"lora {change}")


def away(fit: FlickerSolverScheduler, ranked: dict[int, list[Stock]], settings: Settings) -> Iterator[tuple[str, Any]]:
    subjects = {
        f"guidance {guidance}": replace(settings.subject("latent"), changes={"guidance_scale": guidance})
        for guidance in _GUIDANCES
    }
    cases = {label: (subject, fit) for label, subject in subjects.items()}
    for change in _LORA_CHANGES:
        subject = with_lora(settings.subject("latent"), change)
        cases[f"LoRA {change}"] = (subject, fit)
        cases[f"LoRA {change}, fitted again"] = (subject, subject.fit())
    for (label, (subject, solver)), steps in product(cases.items(), _AWAY_COUNTS):
        yield f"{label}, {steps}", compared(subject, solver, steps, ranked[steps][:FINALISTS], settings)


def measure(name: Name, settings: Settings) -> Iterator[tuple[str, dict[str, Any]]]:
    subject = settings.subject(name)
    fit = subject.fit()
    ranked = {}
    for steps, ranked[steps] in rankings(subject, settings.counts):
        result = compared(subject, fit, steps, ranked[steps][:FINALISTS], settings)
        verdict = fit.verdicts[steps]
        yield str(steps), result | {"forecast": verdict.error, "stock forecast": verdict.stock_error}
    if settings.away and name == "latent":
        yield from away(fit, ranked, settings)


def main(settings: Settings) -> None:
    for name in settings.models:
        results = {}
        for label, result in measure(name, settings):
            results[label] = result
            write_json(settings.output_dir / f"{name}-seed{settings.seed}.json", results)
            cells = [
                f"{key} {value if isinstance(value, str) else format(value, '.3g')}" for key, value in result.items()
            ]
            print(f"{name}, {label}:", ", ".join(cells), flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    main(tyro.cli(Settings))
