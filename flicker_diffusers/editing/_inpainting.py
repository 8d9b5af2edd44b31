"""Inpainting, as a change to the network's prediction. Every sampler then runs as it always does.

Given the known pixels y, the mean image is x̂₀ + V Mᵀ (M V Mᵀ)⁻¹ (y − M x̂₀). M keeps the known pixels, and V is the
covariance of x₀ given x_t. That is exact for Gaussian data (arXiv 2405.13712). Tweedie's formula gives products with V
from the network's gradient: V is proportional to Σ Jᵀ, where J = ∂x̂₀/∂x_t. What a few such products leave unexplained
is spread by Σ alone, which is what V is when the noise has the data's spectrum.
"""

from collections.abc import Callable

import torch

from ..noise import dct, idct
from ..process import ForwardProcess
from ..sampling import Network

Operator = Callable[[torch.Tensor], torch.Tensor]
_TOLERANCE = 1e-3
_MOST_ROUNDS = 100
_TINY = 1e-30


def _dot(a: torch.Tensor, b: torch.Tensor) -> torch.Tensor:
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
        size = _dot(residual, direction)
        enough = _TOLERANCE**2 * size
        for _ in range(_MOST_ROUNDS):
            is_open = size > enough  # each image stops by itself, whatever else is in the batch
            if not is_open.any():
                break
            image = self.covariance(direction) * self.known
            length = is_open * size / _dot(direction, image).clamp(min=_TINY)
            solution = solution + length * direction
            residual = residual - length * image
            smoothed = idct(dct(residual) / variances) * self.known
            before = size
            size = _dot(residual, smoothed)
            direction = smoothed + size / before.clamp(min=_TINY) * direction
        return solution

    def spread(self, values: torch.Tensor, weights: torch.Tensor | None = None) -> torch.Tensor:
        """`values` on the known pixels, and elsewhere the mean that the noise has given them."""
        return torch.where(self.known, values, self.covariance(self.weights(values) if weights is None else weights))


def _correction(kriging: Kriging, residual: torch.Tensor, times_v: Operator, rounds: int) -> torch.Tensor:
    """Conjugate residuals: a network's J is not quite symmetric, and this never makes the residual grow."""
    weights = kriging.weights(residual)
    total = torch.zeros_like(residual)
    earlier: list[tuple[torch.Tensor, torch.Tensor, torch.Tensor]] = []
    for _ in range(rounds):
        change = times_v(weights)
        change = change / _dot(change, change).sqrt().clamp(min=_TINY)
        its_weights = kriging.weights(change)
        for old_change, old_weights, old_size in earlier:
            overlap = _dot(its_weights, old_change) / old_size
            change = change - overlap * old_change
            its_weights = its_weights - overlap * old_weights
        size = _dot(its_weights, change).clamp(min=1e-8)
        length = _dot(weights, change) / size
        total = total + length * change
        weights = weights - length * its_weights
        earlier.append((change, its_weights, size))
    return total + kriging.spread(residual - total, weights)


class InpaintingNetwork:
    """(x, t) → the output that predicts the mean image given the known pixels too."""

    def __init__(self, network: Network, kriging: Kriging, clean: torch.Tensor, gradient_steps: int) -> None:
        self.network = network
        self.kriging = kriging
        self.clean = clean
        self.gradient_steps = gradient_steps

    def __call__(self, sample: torch.Tensor, timestep: torch.Tensor) -> torch.Tensor:
        process = self.kriging.process
        channels = sample.shape[1]
        level = process.level(float(timestep))
        rounds = self.gradient_steps if level.signal > 0 else 0  # with no signal, J is 0
        with torch.inference_mode(False), torch.set_grad_enabled(rounds > 0):
            inputs = sample.detach().clone().requires_grad_(rounds > 0)
            output = self.network(inputs, timestep.clone())
            predicted = process.clean_from_output(output[:, :channels], inputs, level)

        def times_v(weights: torch.Tensor) -> torch.Tensor:
            with torch.inference_mode(False):
                (gradient,) = torch.autograd.grad(predicted, inputs, weights.clone(), retain_graph=True)
            return self.kriging.covariance(gradient)

        residual = (self.clean - predicted.detach()) * self.kriging.known
        clean = predicted.detach() + _correction(
            self.kriging, residual, times_v, rounds if output.requires_grad else 0
        )
        return torch.cat([process.output_from_clean(clean, sample, level), output[:, channels:].detach()], dim=1)
