"""What `step` adds to a step rule, because the loop around it is somebody else's."""

from collections.abc import Callable
from dataclasses import replace

import torch

from ..noise import Generators, SavedStart, check_generators, dct, working_dtype
from ..process import ForwardProcess, Level
from ..process.checks import non_finite
from ..process.reverse import Step
from ..process.start import MeasuredStart

Pair = tuple[torch.Tensor, torch.Tensor]
_SIGNAL_WORTH_A_CALL = 0.05


def step_in_groups(
    step: Callable[[torch.Tensor, int, torch.Tensor, Generators], Pair],
    output: torch.Tensor,
    places: list[int],
    sample: torch.Tensor,
    generator: Generators,
) -> Pair:
    """(x', x̂₀) for images at one place on the grid, or each at its own."""
    if len(set(places)) == 1:
        return step(output, places[0], sample, generator)
    check_generators(generator, len(sample))
    result = torch.empty_like(sample)
    clean = torch.empty_like(sample)
    for place in dict.fromkeys(places):
        rows = [row for row, own in enumerate(places) if own == place]
        generators = [generator[row] for row in rows] if isinstance(generator, list) else generator
        stepped = step(output[rows], place, sample[rows], generators)
        result[rows], clean[rows] = (part.to(sample.dtype) for part in stepped)
    return result, clean


def _looks_white(sample: torch.Tensor, variances: torch.Tensor, level: Level) -> torch.Tensor:
    """Whether each start is likelier under N(0, I) than as a colored x_t, shaped to broadcast.

    A colored x_t is pure noise, or that noise on an image with any amount of fine detail.
    """
    power = dct(sample).square()

    def cost(variance: torch.Tensor) -> torch.Tensor:
        return (power / variance + variance.log()).sum(tuple(range(1, sample.ndim)), keepdim=True) / 2

    colored = torch.minimum(cost(variances), cost(level.noise**2 * variances + level.signal**2))
    evidence = colored - cost(torch.ones_like(variances))
    # On a grid of a few pixels one image says little, so the rest of the batch breaks near-ties.
    return evidence + (2 * evidence.mean()).clamp(-10, 10) > 0


def is_white_start(process: ForwardProcess, start: torch.Tensor, level: Level) -> torch.Tensor:
    """For each image, whether colored weights were started from white noise. It is shaped to broadcast."""
    if process.noise is None:
        return torch.tensor(False, device="cpu")
    start = start.to(working_dtype(start.dtype))
    return _looks_white(start, process.mode_variances(start), level)


def _proper_start(
    process: ForwardProcess, white: torch.Tensor, level: Level, saved: SavedStart | None
) -> torch.Tensor:
    if saved is not None:
        return MeasuredStart(process, saved.moments_for(white.shape[1:]), level, white).from_white(white)
    return level.noise * process.colorize(white) if process.prediction == "flow" else process.colorize(white)


def colored_start(
    process: ForwardProcess, start: torch.Tensor, level: Level, saved: SavedStart | None
) -> torch.Tensor:
    """The start that the weights know, in the place of each that is white."""
    return torch.where(is_white_start(process, start, level), _proper_start(process, start, level, saved), start)


def replace_stock_start(
    process: ForwardProcess, first: Step, start: torch.Tensor, saved: SavedStart | None = None
) -> Step:
    """Stock loops start from white noise. Answer it with the start that the weights know, one level down.

    Colored weights have never seen white noise. White ones have not seen it without the signal that their schedule
    leaves, which is worth a call where much is left.
    """
    start = start.to(first.sample.dtype)
    if process.noise is not None:
        white = is_white_start(process, start, first.before)
    elif saved is not None and first.before.signal > _SIGNAL_WORTH_A_CALL and first.after.noise > 0:
        white = torch.ones((), dtype=torch.bool, device=start.device)
    else:
        return first
    if first.after.noise == 0 and bool(white.any()):
        raise ValueError(
            "A white start costs colored weights one step, so one step leaves none to denoise with. "
            "Use more steps, apply_colored_noise, or FlickerDDPMPipeline, which starts from colored noise."
        )
    sample = torch.where(white, _proper_start(process, start, first.after, saved), first.sample)
    return replace(first, sample=sample, clean=torch.where(white, 0.0, first.clean), void=white)


def checked_finite(result: torch.Tensor, output: torch.Tensor, timestep: float, is_last: bool) -> torch.Tensor:
    """Raise on NaN or infinity. An accelerator is read at the last step only, so there the fault is passed on."""
    total = output.detach().sum(dtype=torch.float32) + result.detach().sum(dtype=torch.float32)
    can_read = not (result.is_meta or torch.compiler.is_compiling()) and (is_last or result.device.type == "cpu")
    if not can_read:
        return result + 0 * total  # clipping would otherwise hide an infinite output
    if not total.isfinite():
        raise non_finite(f"by timestep {timestep:g}")
    return result


def as_history(step: Step, dtype: torch.dtype) -> Step:
    """What the caller is handed, in a copy that neither the caller's edits nor its autograd graph can reach."""
    return replace(step, sample=step.sample.detach().to(dtype, copy=True), clean=step.clean.detach().clone())
