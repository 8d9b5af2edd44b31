"""The mean of the noise in a hole, given its values around it."""

import torch

from ..noise import dct, idct
from .forward import ForwardProcess

_TOLERANCE = 1e-3
_MOST_ROUNDS = 100
TINY = 1e-30


def dot(a: torch.Tensor, b: torch.Tensor) -> torch.Tensor:
    return (a * b).sum(tuple(range(1, a.ndim)), keepdim=True)


class Kriging:
    """Conditions the noise's own Gaussian on the known pixels."""

    def __init__(self, process: ForwardProcess, mask: torch.Tensor) -> None:
        self.process = process
        self.known = ~mask

    def covariance(self, x: torch.Tensor) -> torch.Tensor:
        return self.process.colorize(self.process.colorize(x, transpose=True))

    def weights(self, values: torch.Tensor) -> torch.Tensor:
        """(M Σ Mᵀ)⁻¹ on the known pixels, by conjugate gradients.

        Σ is nearly diagonal in the DCT, which speeds them.
        """
        residual = values * self.known
        if self.process.noise is None:
            return residual
        variances = self.process.mode_variances(values)
        solution = torch.zeros_like(residual)
        direction = idct(dct(residual) / variances) * self.known
        size = dot(residual, direction)
        enough = _TOLERANCE**2 * size
        for _ in range(_MOST_ROUNDS):
            is_open = size > enough  # each image stops by itself, whatever else is in the batch
            if not is_open.any():
                break
            image = self.covariance(direction) * self.known
            length = is_open * size / dot(direction, image).clamp(min=TINY)
            solution = solution + length * direction
            residual = residual - length * image
            smoothed = idct(dct(residual) / variances) * self.known
            before = size
            size = dot(residual, smoothed)
            direction = smoothed + size / before.clamp(min=TINY) * direction
        return solution

    def spread(self, values: torch.Tensor, weights: torch.Tensor | None = None) -> torch.Tensor:
        """`values` on the known pixels, and elsewhere the mean that the noise has given them."""
        return torch.where(self.known, values, self.covariance(self.weights(values) if weights is None else weights))
