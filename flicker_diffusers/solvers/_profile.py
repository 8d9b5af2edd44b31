"""`Profile`: one measurement of a model, from which a solver for any grid follows by linear algebra."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch

from ..process import ForwardProcess
from ..process.angles import angle_of

# So many of the last bands count as an image's fine detail.
FINE_BANDS = 2
_INTERPOLATED_NODES = 4
# A call between two nodes has its own roughness, and misses that of the nodes around it.
_ROUGHNESS_BETWEEN = 1.5
# Successive calls answer alike to an error that persists. Independent answers need this much more variance to match.
_PERSISTENCE = 1.6


@dataclass(frozen=True)
class Profile:
    """The model's converged trajectories and its response to errors, in each cell: one band of one principal color.

    A trajectory's variable is kept as a short vector for each cell. The dot product of two vectors is the mean product
    of the two variables over the cell's modes, which is all that least squares can ask.

    Attributes:
        colors: (C, C), with one principal color a column. The last cells' color stands for all that follow it.
        timesteps: The M nodes of the trajectories, descending.
        samples: (M + 1, colors, bands, length): the state at each node, and then the final image.
        cleans: (M, colors, bands, length): the predicted images.
        shares: (colors, bands): the share of a sample's values in each cell.
        values: (colors, bands): how many were measured.
        responses: (M, colors, bands): the slope J of the predicted image along an error of the state.
        residuals: (M, colors, bands): the variance R that J leaves unexplained, for a unit of error.
        reference_error: The RMS distance of the final images from those of a finer grid.
    """

    colors: np.ndarray
    timesteps: np.ndarray
    samples: np.ndarray
    cleans: np.ndarray
    shares: np.ndarray
    values: np.ndarray
    responses: np.ndarray
    residuals: np.ndarray
    reference_error: np.ndarray

    def to_tensors(self) -> dict[str, torch.Tensor]:
        return {name: torch.from_numpy(np.array(value)) for name, value in vars(self).items()}

    @classmethod
    def from_tensors(cls, tensors: dict[str, torch.Tensor]) -> "Profile":
        return cls(**{name: value.double().numpy() for name, value in tensors.items()})


@dataclass(frozen=True)
class Nodes:
    """A profile's variables at the stops of some grids. Each array begins with the axes (stops, grids)."""

    signals: np.ndarray
    noises: np.ndarray
    samples: np.ndarray
    cleans: np.ndarray
    responses: np.ndarray
    residuals: np.ndarray
    roughness: np.ndarray


class LinearModel:
    """The network near its trajectories: D(x) = D* + J e + √R |e| u, for the error e = x − x*.

    Each call has a direction u of its own, at right angles to all else. So the vectors are longer here than in the
    profile, by one entry for each call.

    Attributes:
        added: How many of a vector's first entries were not measured. A solver is derived for them too, but they are
            no part of a forecast.
    """

    added = 0

    def __init__(self, process: ForwardProcess, profile: Profile, persistence: float = _PERSISTENCE) -> None:
        self.process = process
        self.persistence = persistence
        self.profile = profile
        self.length = profile.samples.shape[-1]

    @cached_property
    def angles(self) -> np.ndarray:
        return np.array([angle_of(self.process.level(timestep)) for timestep in self.profile.timesteps.tolist()])

    def _blend(self, angles: np.ndarray, points: int) -> np.ndarray:
        """(..., M): the weights of the nodes in the polynomial through the `points` around each angle."""
        angles = angles.clip(self.angles[-1], self.angles[0])
        first = (np.searchsorted(-self.angles, -angles) - points // 2).clip(0, len(self.angles) - points)
        places = first[..., None] + np.arange(points)
        near = self.angles[places]
        others = 1 - np.eye(points)
        factors = (angles[..., None, None] - near[..., None, :]) / (near[..., None] - near[..., None, :] + 1 - others)
        weights = np.zeros((*angles.shape, len(self.angles)))
        np.put_along_axis(weights, places, np.where(others, factors, 1).prod(-1), -1)
        return weights

    @cached_property
    def _roughness(self) -> np.ndarray:
        """(M, colors, bands): the variance of a prediction about the smooth curve through its neighbours."""
        count = len(self.angles)
        scaled = self.profile.cleans * self._scales(self.angles)[:, None, None, None]
        variances = np.zeros(self.profile.responses.shape)
        for first in range(count - 4):
            near = self.angles[first : first + 5]
            difference = 1 / (near[:, None] - near + np.eye(5)).prod(1)  # the fourth, which a cubic lacks
            rough = np.tensordot(difference / np.linalg.norm(difference), scaled[first : first + 5], 1)
            variances[first + 2] = np.square(rough).sum(-1)
        return variances[np.arange(count).clip(2, max(2, count - 3)).clip(max=count - 1)]

    def _scales(self, angles: np.ndarray) -> np.ndarray:
        """Where noise is predicted, a D is smooth near the top, and D is not."""
        is_noise = self.process.prediction == "epsilon"
        return np.cos(np.minimum(angles, self.angles[0])) if is_noise else np.ones_like(angles)

    def padded(self, vectors: np.ndarray, calls: int) -> np.ndarray:
        return np.concatenate([vectors, np.zeros((*vectors.shape[:-1], calls))], -1)

    def at(self, grids: Sequence[Sequence[float]]) -> Nodes:
        levels = [[self.process.level(timestep) for timestep in grid] for grid in grids]
        signals = np.array([[level.signal for level in grid] for grid in levels]).T
        noises = np.array([[level.noise for level in grid] for grid in levels]).T
        angles = np.arctan2(noises, signals)
        smooth = self._blend(angles, _INTERPOLATED_NODES)
        straight = self._blend(angles, 2)
        of_cleans = smooth * self._scales(self.angles) / self._scales(angles)[..., None]
        is_between = straight.max(-1) < 1 - 1e-6
        roughness = np.tensordot(straight * (is_between / self._scales(angles) ** 2)[..., None], self._roughness, 1)
        profile = self.profile
        return Nodes(
            signals[..., None, None, None],
            noises[..., None, None, None],
            self.padded(np.tensordot(smooth, profile.samples[:-1], 1), len(angles)),
            self.padded(np.tensordot(of_cleans, profile.cleans, 1), len(angles)),
            np.tensordot(straight, profile.responses, 1)[..., None],
            self.persistence * np.tensordot(straight, profile.residuals, 1),
            _ROUGHNESS_BETWEEN * roughness,
        )

    def clean(self, nodes: Nodes, index: int, sample: np.ndarray) -> np.ndarray:
        """The answer to `sample`, of shape (grids, colors, bands, length)."""
        error = sample - nodes.samples[index]
        clean = nodes.cleans[index] + nodes.responses[index] * error
        unexplained = nodes.residuals[index] * np.square(error[..., self.added :]).sum(-1) + nodes.roughness[index]
        clean[..., self.length + index] = np.sqrt(unexplained)
        return clean

    def distance(self, image: np.ndarray, with_added: bool = False) -> np.ndarray:
        """RMS from the converged image, for each grid."""
        error = image - self.padded(self.profile.samples[-1], image.shape[-1] - self.length)
        counted = error if with_added else error[..., self.added :]
        return np.sqrt((np.square(counted).sum(-1) * self.profile.shares).sum((-2, -1)))
