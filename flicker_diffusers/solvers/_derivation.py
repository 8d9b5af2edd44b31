"""From a profile to the weights of a solver, its grid, and a forecast of its error. No network is called."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch

from ..process import ForwardProcess, Level, grids
from ..process.angles import AngleTable
from ._base import Solver
from ._profile import FINE_BANDS, LinearModel, Profile
from ._tabled import PREDICTION_TERMS, Mix, Weights, final_terms, mixed_terms

# How far a cell's weight may be expected to lie from that of all cells together.
_SPREAD = 0.3
# Terms that nearly repeat each other are held back by this share of their power.
_DAMPING = 1e-8
# A grid is a curve through so many knots, from the steps to the nodes of the profile.
_KNOTS = 6
# How far the ends of an opening grid lie from those of the profile, in even steps.
_TOPS = (0.3, 0.6, 1.0, 1.5)
_BOTTOMS = (0.6, 1.0, 1.4, 2.0)
_SEARCHED_STEPS = 200  # over all rounds
_MOST_ROUNDS = 16
# A grid must win by this share, so that rounding decides nothing.
_MARGIN = 0.003
# No step is shorter than this share of an even one. The model of the error would reward two calls at one level.
_SHORTEST_STEP = 0.3
# Nor longer than this angle. A call at little noise cannot mend what a long leap has left, although RMS would gain.
_LONGEST_STEP = 0.65


@dataclass(frozen=True)
class Derived:
    weights: Weights
    error: float


def _solve(gram: np.ndarray, moment: np.ndarray, prior: np.ndarray, ridge: np.ndarray | float) -> np.ndarray:
    """The w that minimises |T w − y|² + ridge · |w − prior|², from TᵀT and Tᵀy."""
    damping = _DAMPING * np.diagonal(gram, axis1=-2, axis2=-1) + ridge + 1e-20
    residual = moment[..., None] - gram @ prior[..., None]
    return prior + np.linalg.solve(gram + damping[..., None] * np.eye(gram.shape[-1]), residual)[..., 0]


def least_squares(products: np.ndarray, profile: Profile, prior: np.ndarray | None = None) -> np.ndarray:
    """(grids, colors, bands, terms), from the mean products of the terms and, last, the target.

    A cell with few values and much that is unexplained leans on `prior`: by default the mix of all cells together.
    """
    gram, moment = products[..., :-1, :-1], products[..., :-1, -1]
    if prior is None:
        pooled = (products * profile.shares[..., None, None]).sum((-4, -3), keepdims=True)
        prior = _solve(pooled[..., :-1, :-1], pooled[..., :-1, -1], np.zeros(gram.shape[-1]), 0.0)
    free = _solve(gram, moment, prior, 0.0)
    unexplained = (products[..., -1, -1] - (free * moment).sum(-1)).clip(min=0)
    spare_values = (profile.values - gram.shape[-1]).clip(min=0.1)
    return _solve(gram, moment, prior, (unexplained / spare_values / _SPREAD**2)[..., None])


def _nearest_mix(terms: list[np.ndarray], target: np.ndarray, profile: Profile) -> tuple[np.ndarray, np.ndarray]:
    """The gains, and the state that they give."""
    columns = np.stack([*terms, target], -2)
    gains = least_squares(columns @ columns.swapaxes(-1, -2), profile)
    return gains, (gains[..., None, :] @ columns[..., :-1, :])[..., 0, :]


def _inner_mix(
    terms: list[np.ndarray], target: np.ndarray, level: Level, profile: Profile
) -> tuple[np.ndarray, np.ndarray]:
    """For a step to `level`. Once the signal leads there, the finest bands get exactly that level's noise.

    Least squares would spread some more of it evenly, as its guess at the texture. The network no longer takes that
    out, so it would stay as grain in flat parts of the image.
    """
    is_fine = np.arange(profile.shares.shape[1])[::-1, None] < FINE_BANDS
    is_fixed = (level.signal > level.noise) & is_fine
    is_free = ~is_fixed | np.isin(range(len(terms)), PREDICTION_TERMS)
    noise = is_fixed * level.noise
    free = [term * is_free[..., index, None] for index, term in enumerate(terms)]
    gains, state = _nearest_mix(free, target - noise * terms[0], profile)
    gains *= is_free
    gains[..., :1] += noise
    return gains, state + noise * terms[0]


def _derive(
    model: LinearModel, candidates: Sequence[Sequence[float]], from_noise: bool, has_entry: bool
) -> tuple[list[np.ndarray], np.ndarray]:
    """The gains of the entry and of each step, and the images, for all grids at once.

    Each state is the least-squares mix against the exact one, of the terms that the steps before it have produced.
    """
    profile = model.profile
    nodes = model.at(candidates)
    count = len(nodes.samples)
    start, final = (
        np.broadcast_to(model.padded(profile.samples[end], count), nodes.samples[0].shape) for end in (0, -1)
    )
    sample = start if from_noise else nodes.samples[0]
    gains = []
    if has_entry:
        entry, sample = _nearest_mix([start], nodes.samples[0], profile)
        gains.append(entry)
    past: tuple[np.ndarray, ...] = ()
    levels = [*map(Level, nodes.signals, nodes.noises)]
    for index, level in enumerate(levels):
        terms, past = mixed_terms(past, sample, model.clean(nodes, index, sample), level)
        if index < count - 1:
            step, sample = _inner_mix(terms, nodes.samples[index + 1], levels[index + 1], profile)
        else:
            step, sample = _nearest_mix(final_terms(terms), final, profile)
        gains.append(step)
    return gains, sample


def as_mix(gains: np.ndarray) -> Mix:
    return Mix(torch.from_numpy(gains).float().permute(2, 0, 1))


def derive(model: LinearModel, grid: Sequence[float], from_noise: bool = True, has_entry: bool = False) -> Derived:
    """The weights for one grid. A run that is not `from_noise` begins with the right state at its first timestep."""
    gains, images = _derive(model, [grid], from_noise, has_entry)
    mixes = [as_mix(one[0]) for one in gains]
    entry = mixes.pop(0) if has_entry else None
    weights = Weights(torch.from_numpy(model.profile.colors).float(), tuple(mixes), entry)
    return Derived(weights, float(model.distance(images)[0]))


def search_grid(model: LinearModel, count: int, has_entry: bool) -> list[float]:
    """The nodes with the lowest forecast. Only at a node is the network's answer known, and not just interpolated.

    The forecast has many local minima, so there are two descents: from an even grid, and from the best of some others.
    """
    timesteps = AngleTable(model.process).grid(model.angles)
    last = len(model.angles) - 1
    even = last / (count + 1)
    anchors = np.linspace(0, count - 1, min(count, _KNOTS))

    def grid_of(knots: np.ndarray) -> list[float]:
        rising = np.interp(range(count), anchors, knots).round().astype(int).tolist()
        return [timesteps[node] for node in grids.distinct(rising[::-1], last + 1)[::-1]]

    def is_sound(knots: np.ndarray) -> bool:
        steps = np.diff(anchors)
        turns = -np.diff(np.interp(knots.round(), range(last + 1), model.angles))
        is_spaced = all(np.diff(knots) >= _SHORTEST_STEP * even * steps) and all(turns <= _LONGEST_STEP * steps)
        return knots[0] >= 0 and knots[-1] <= last and is_spaced

    def errors_of(candidates: list[np.ndarray]) -> np.ndarray:
        _, images = _derive(model, [*map(grid_of, candidates)], True, has_entry)
        return model.distance(images, with_added=True)

    def descend(knots: np.ndarray, stride: float) -> np.ndarray:
        """Each round tries every knot higher and lower, and also all the moves together that helped in the last."""
        joint = knots
        for _ in range(min(_MOST_ROUNDS, _SEARCHED_STEPS // count)):
            moves = list(stride * np.r_[np.eye(len(knots)), -np.eye(len(knots))])
            moves = [move for move in [*moves, joint - knots] if move.any() and is_sound(knots + move)]
            now, *errors = errors_of([knots + move for move in [0, *moves]])
            helpful = [move for move, error in zip(moves, errors, strict=True) if error < (1 - _MARGIN) * now]
            joint = knots + sum(helpful)
            if helpful:
                knots = knots + moves[np.argmin(errors)]
            elif stride == 1:
                break
            else:
                stride = max(stride / 2, 1)
        return knots

    def best_of(candidates: list[np.ndarray]) -> np.ndarray:
        errors = errors_of(candidates)
        return candidates[np.argmax(errors <= (1 + _MARGIN) * errors.min())]

    plain = even * (0.6 + anchors)
    ends = [(even * top, last - even * bottom) for top in _TOPS for bottom in _BOTTOMS]
    opening = best_of([plain, *filter(is_sound, (np.linspace(*pair, len(anchors)) for pair in ends))])
    return grid_of(best_of([descend(plain, last / 12), descend(opening, max(1, even / 2))]))


def forecast(model: LinearModel, make: Callable[[ForwardProcess], Solver]) -> float:
    """The error of a solver whose steps are linear, with scalar weights: it can run on the profile's vectors."""
    process = replace(model.process, noise=None, white_output=False, clipping=None)
    solver = make(process)
    if process.prediction == "epsilon" and solver.levels[0].signal == 0:
        return math.inf
    count = len(solver.timesteps)
    nodes = model.at([solver.timesteps])
    calls = iter(range(count))

    def network(sample: torch.Tensor, _: torch.Tensor) -> torch.Tensor:
        index = next(calls)
        clean = torch.from_numpy(model.clean(nodes, index, sample.double().numpy()))
        return process.output_from_clean(clean, sample, solver.levels[index])

    try:
        with np.errstate(all="ignore"):
            image = solver.solve(network, torch.from_numpy(model.padded(model.profile.samples[:1], count)))
            return float(np.nan_to_num(model.distance(image.double().numpy())[0], nan=math.inf))
    except torch.linalg.LinAlgError:  # UniPC's, where two levels coincide
        return math.inf
