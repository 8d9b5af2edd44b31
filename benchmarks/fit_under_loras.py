"""The ready fit of google/ddpm-cifar10-32 after LoRAs that were trained on styles with very different spectra.

python benchmarks/fit_under_loras.py --dataset_name uoft-cs/cifar10

It is judged as in solver_fit.py, and the same command resumes.
"""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import solver_fit
import torch
import tyro
from diffusers import DDPMPipeline
from fit_models import GOOGLE, Subject
from harness.resumable import reserve
from peft import LoraConfig, inject_adapter_in_model
from safetensors.torch import load_file, save_file
from torch.nn import functional as F

from flicker_diffusers import FlickerSolverScheduler
from flicker_diffusers._io import atomic_file, write_json
from flicker_diffusers.data import load_images

_PICTURES = 1000
_BATCH = 8
_LEARNING_RATE = 5e-4
_WARMUP = 10


@dataclass
class Settings:
    """The data, the training and the starts."""

    dataset_name: str = "uoft-cs/cifar10"
    output_dir: Path = Path("runs/fit-under-loras")
    updates: int = 300
    bfloat16: bool = False
    """Train in mixed precision, which is quicker on a CPU that has bfloat16."""
    counts: tuple[int, ...] = (5, 10)
    starts: int = 32
    seed: int = 12


def blurred(pixels: torch.Tensor, times: int) -> torch.Tensor:
    line = torch.tensor([0.25, 0.5, 0.25])
    for _ in range(times):
        pixels = F.conv2d(F.pad(pixels, (1, 1, 1, 1), "replicate"), line.outer(line).expand(3, 1, 3, 3), groups=3)
    return pixels


def as_lines(pixels: torch.Tensor) -> torch.Tensor:
    ink = 12 * (blurred(pixels, 1) - blurred(pixels, 3)).mean(1, keepdim=True)
    return 0.95 * (1 - 2 * ink.clamp(0, 1)).expand_as(pixels)


STYLES: dict[str, Callable[[torch.Tensor], torch.Tensor]] = {
    "lines": as_lines,
    "blurred": lambda pixels: blurred(pixels, 8),
    "sharpened": lambda pixels: (0.5 * pixels + 4 * (pixels - blurred(pixels, 2))).clamp(-1, 1),
}


def train(pipeline: DDPMPipeline, pixels: torch.Tensor, settings: Settings) -> dict[str, torch.Tensor]:
    weights = {name: weight for name, weight in pipeline.unet.named_parameters() if "lora_" in name}
    optimizer = torch.optim.AdamW(weights.values())
    for update in range(settings.updates):
        share = min(1, (update + 1) / _WARMUP, 2 * (1 - update / settings.updates))
        optimizer.param_groups[0]["lr"] = _LEARNING_RATE * share
        batch = pixels[torch.randint(len(pixels), (_BATCH,))]
        noise = torch.randn_like(batch)
        timesteps = torch.randint(len(pipeline.scheduler), (_BATCH,))
        with torch.autocast("cpu", torch.bfloat16, enabled=settings.bfloat16):
            predicted = pipeline.unet(pipeline.scheduler.add_noise(batch, noise, timesteps), timesteps).sample
        F.mse_loss(predicted.float(), noise).backward()
        torch.nn.utils.clip_grad_norm_(weights.values(), 1.0)
        optimizer.step()
        optimizer.zero_grad()
    return {name: weight.detach().contiguous() for name, weight in weights.items()}


def styled(pixels: torch.Tensor, folder: Path, settings: Settings) -> Subject:
    pipeline = DDPMPipeline.from_pretrained(GOOGLE)
    pipeline.unet.to(memory_format=torch.channels_last)
    torch.manual_seed(0)
    inject_adapter_in_model(LoraConfig(r=8, lora_alpha=8, target_modules=solver_fit.LORA_LAYERS), pipeline.unet)
    file = folder / "lora.safetensors"
    if not file.exists():
        weights = train(pipeline, pixels, settings)
        with atomic_file(file) as partial:
            save_file(weights, partial)
    pipeline.unet.load_state_dict(load_file(file), strict=False)
    return Subject(pipeline, folder)


def main(settings: Settings) -> None:
    images = load_images(settings.dataset_name, 32)
    reserve(settings.output_dir, images, updates=settings.updates)
    pixels, _ = images.read(torch.randperm(len(images), generator=torch.manual_seed(0))[:_PICTURES].tolist())
    fit = FlickerSolverScheduler.from_bundled(GOOGLE)
    judging = solver_fit.Settings(starts=settings.starts, seed=settings.seed)
    results = {}
    for name, style in STYLES.items():
        subject = styled(style(pixels), settings.output_dir / name, settings)
        for steps, ranked in solver_fit.rankings(subject, settings.counts):
            result = solver_fit.compared(subject, fit, steps, ranked[: solver_fit.FINALISTS], judging)
            results[f"{name}, {steps}"] = result
            write_json(settings.output_dir / f"seed{settings.seed}.json", results)
            print(f"{name}, {steps} calls: {result['ratio']:.2f} of {result['solver']}", flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    main(tyro.cli(Settings))
