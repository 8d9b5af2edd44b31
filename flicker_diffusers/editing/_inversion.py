"""The white noise from which a deterministic sampler makes a given image."""

import warnings
from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any

import torch
from diffusers import DDIMScheduler

from ..process.checks import non_finite
from ..process.schedules import CLEAN
from ..sampling import Model, Network, Observer, Request, Sampler, choose_sampler
from ..scheduler import is_flow, solver_from_config


def deterministic_sampler(model: Model, request: Request) -> Sampler:
    """The model's own sampler, or else the one that the warning tells the user to switch to."""
    sampler = choose_sampler(model, model.sample_shape, replace(request, is_edit=True))
    if sampler.is_deterministic:
        return sampler
    config = model.scheduler.config
    if is_flow(config):
        scheduler = type(model.scheduler).from_config(config, stochastic_sampling=False)
        advice = (
            "set pipe.scheduler = type(pipe.scheduler).from_config(pipe.scheduler.config, stochastic_sampling=False)"
        )
        advice = f"{advice} and pass use_calibration=False"
        request = replace(request, use_calibration=False)
    else:
        scheduler = solver_from_config(DDIMScheduler, config)
        advice = "set pipe.scheduler = DDIMScheduler.from_config(pipe.scheduler.config)"
    warnings.warn(
        "This pipeline's sampler draws fresh noise, so no latents lead it back to the image. "
        f"To get it back, {advice}.",
        stacklevel=4,
    )
    return choose_sampler(model.with_scheduler(scheduler), model.sample_shape, request)


def invert(
    sampler: Sampler,
    network: Network,
    image: torch.Tensor,
    rounds: int,
    observer: Observer | None,
    progress: Callable[[Any], Iterable[Any]],
) -> torch.Tensor:
    """Climb the grid. At each level, search for the sample that the step down turns into the one below."""
    process = sampler.process
    sample = image
    then = CLEAN
    clean_below: torch.Tensor | None = None
    for index, stop in enumerate(progress(sampler.grid[::-1])):
        timestep = torch.tensor(stop, device=image.device)
        now = process.level(stop)
        below = sample
        from_sample = then.noise / now.noise
        for _ in range(rounds):
            output = network(sample, timestep)
            clean = process.clip(process.clean_from_output(output[:, : image.shape[1]], sample, now))
            # A higher-order solver follows the trajectory closely, and so does the trapezoid rule.
            target = clean if sampler.is_first_order or clean_below is None else (clean + clean_below) / 2
            sample = sample + below - from_sample * sample - (then.signal - from_sample * now.signal) * target
        if observer is not None:
            tensors = {"latents": sample, "noise_pred": output, "pred_original_sample": clean}
            changed = observer.show(index, timestep, tensors)
            sample = sample if changed is None else changed
        then = now
        clean_below = clean
    if not sample.isfinite().all():
        raise non_finite("during the inversion")
    return sampler.white_of(sample)
