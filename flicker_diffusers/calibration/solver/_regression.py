"""The least squares of one step, and of a whole grid."""

from collections.abc import Sequence

import torch

from ...process import Level
from ...process.checks import non_finite
from ...process.schedules import CLEAN
from ...solvers import History, Layout, Mix, Modes, Weights
from ._trajectories import Trajectories

# A band with few modes leans on the mix of all modes, and a color on that of its band, as if by this many values.
_PRIOR_VALUES = 24
# Terms that nearly repeat each other are held to the prior by this share of their power.
_DAMPING = 1e-5


def principal_colors(layout: Layout, images: torch.Tensor) -> torch.Tensor:
    channels = layout.arrange(images).transpose(0, 1).flatten(1).double()
    centred = channels - channels.mean(1, keepdim=True)
    return torch.linalg.eigh(centred @ centred.T).eigenvectors.float()


def _ridge(
    gram: torch.Tensor, moment: torch.Tensor, prior: torch.Tensor, weight: torch.Tensor | float
) -> torch.Tensor:
    """The w that minimises |T w − y|² + weight · |T (w − prior)|², from TᵀT and Tᵀy."""
    power = gram.diagonal(dim1=-2, dim2=-1)
    damping = torch.diag_embed(_DAMPING * power + 1e-9 * power.amax(-1, keepdim=True) + 1e-30)
    residual = moment - (gram @ prior[..., None])[..., 0]
    return prior + torch.linalg.solve(gram + damping, residual) / (1 + weight)


def least_squares(terms: Sequence[torch.Tensor], target: torch.Tensor, prior: Sequence[float], modes: Modes) -> Mix:
    """The mix of `terms` that is nearest to `target`. All are (N, colors, modes)."""
    band_count = int(modes.bands.max()) + 1
    colors = target.shape[1]
    columns = [*terms, target]
    products = torch.zeros(colors, band_count, len(columns), len(columns), dtype=torch.float64)
    for band in range(band_count):
        members = (modes.bands == band).nonzero()[:, 0]
        is_low = torch.isin(members, modes.lowest)
        for color in range(colors):
            values = torch.stack([column[:, color, members] for column in columns], -1).double()
            values[:, is_low] -= values[:, is_low].mean(0)  # the constants take the mean
            products[color, band] = values.flatten(0, 1).T @ values.flatten(0, 1)
    gram = products[..., :-1, :-1]
    moment = products[..., :-1, -1]

    values_of_band = (len(target) * torch.bincount(modes.bands)).clamp(min=1)[:, None]
    shared = _ridge(gram.sum((0, 1)), moment.sum((0, 1)), torch.tensor(prior, dtype=torch.float64), 0.0)
    gains = _ridge(gram.sum(0), moment.sum(0), shared, _PRIOR_VALUES / (colors * values_of_band))[None]
    if colors > 1:
        gains = _ridge(gram, moment, gains, _PRIOR_VALUES / values_of_band)
    gains = gains.permute(2, 0, 1).float()

    low_terms = torch.stack([term[..., modes.lowest] for term in terms])
    residuals = target[..., modes.lowest] - (gains[:, None, :, modes.bands[modes.lowest]] * low_terms).sum(0)
    mean = residuals.mean(0)
    # A mean that few starts do not establish is shrunk to 0.
    trust = 1 - residuals.var(0) / len(residuals) / (mean.square() + 1e-30)
    return Mix(gains, mean * trust.clamp(min=0))


def fit_grid(
    trajectories: Trajectories, timesteps: list[float], modes: Modes, moves_start: bool
) -> tuple[Weights, float]:
    """The weights for one grid, and the distance at which they end on the fitted starts.

    Each step is fitted on the states that the steps before it really produce.
    """
    process = trajectories.process
    levels: list[Level] = [*map(process.level, timesteps), CLEAN]
    history = History()
    mixes: list[Mix] = []
    entry = None
    if moves_start:
        first = modes.of(trajectories.sample_at(timesteps[0]))
        entry = least_squares([modes.of(trajectories.starts)], first, [1.0], modes)

    def enter(start: torch.Tensor) -> torch.Tensor:
        return start if entry is None else modes.to_sample(entry([modes.of(start)], modes))

    def advance(index: int, sample: torch.Tensor, clean: torch.Tensor) -> torch.Tensor:
        terms = history.terms(modes.of(sample), modes.of(clean), levels[index])
        then = levels[index + 1]
        target = trajectories.sample_at(timesteps[index + 1]) if then.noise else trajectories.finals
        ddim = [then.noise, then.signal, *[0.0] * (len(terms) - 2)]
        if not clean.isfinite().all():
            raise non_finite(f"at timestep {timesteps[index]:g} of the fit")
        mixes.append(least_squares(terms, modes.of(target), ddim, modes))
        return modes.to_sample(mixes[-1](terms, modes))

    finals = trajectories.run_together(timesteps, advance, enter if moves_start else None)
    return Weights(modes.colors, tuple(mixes), entry), trajectories.distance(process.clip(finals))
