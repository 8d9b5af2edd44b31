"""The linear theory of the reverse process. Time runs from noise to image.

Throughout, `levels` holds ᾱ at each of the N + 1 points of the trajectory, ending with 1, and
`gamma` holds γ for each of the N steps. Any further axes are modes.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import exprel

__all__ = ["Propagators", "ode_spectrum", "propagators", "recurrence_spectrum"]


def durations(levels: np.ndarray) -> np.ndarray:
    """∫β dt over each step."""
    return np.diff(np.log(levels))


def relax(value: np.ndarray, rate: np.ndarray, source: np.ndarray, duration: float) -> np.ndarray:
    """The exact solution of dy/dτ = rate · y + source after `duration`."""
    return value * np.exp(rate * duration) + source * duration * exprel(rate * duration)


def ode_spectrum(levels: np.ndarray, gamma: np.ndarray, noise_power: np.ndarray) -> np.ndarray:
    """Solve dD/dt = β (1 − 2γ) D + β Σ̃ from D = Σ̃, with γ held over each step.

    Args:
        levels: (N + 1,): ᾱ at each point, ending with 1.
        gamma: (N, ...): γ of each step and mode.
        noise_power: Σ̃ of each mode.

    Returns:
        (N + 1, ...): the variance D at each point.
    """
    spectra = [noise_power * np.ones_like(gamma[0])]
    for duration, force in zip(durations(levels), gamma, strict=True):
        spectra.append(relax(spectra[-1], 1 - 2 * force, noise_power, duration))
    return np.stack(spectra)


def _steps(levels: np.ndarray, gamma: np.ndarray, large_variance: bool) -> tuple[np.ndarray, np.ndarray]:
    """Each DDPM step's gain (1 − βγ)/√α, and its σ²."""
    beta = 1 - levels[:-1] / levels[1:]
    variances = beta * (levels[1:] < 1 if large_variance else (1 - levels[1:]) / (1 - levels[:-1]))
    beta = beta.reshape(-1, *[1] * (gamma.ndim - 1))
    return (1 - beta * gamma) / np.sqrt(1 - beta), variances


def recurrence_spectrum(
    levels: np.ndarray, gamma: np.ndarray, noise_power: np.ndarray, large_variance: bool = False
) -> np.ndarray:
    """Iterate D' = (1 − βγ)² D / α + σ² Σ̃ from D = Σ̃. It is exact for a linear network.

    Args:
        levels: (N + 1,): ᾱ at each point, ending with 1.
        gamma: (N, ...): γ of each step and mode.
        noise_power: Σ̃ of each mode.
        large_variance: σ² is β, and not the posterior's variance.

    Returns:
        (N + 1, ...): the variance D at each point.
    """
    spectra = [noise_power * np.ones_like(gamma[0])]
    for gain, variance in zip(*_steps(levels, gamma, large_variance), strict=True):
        spectra.append(gain**2 * spectra[-1] + variance * noise_power)
    return np.stack(spectra)


@dataclass(frozen=True)
class Propagators:
    """Two (N + 1, N + 1) matrices over the points of the trajectory, for one mode.

    Attributes:
        retarded: G^R[n, m]: the response at point n to a kick at point m. Zero for n < m.
        keldysh: G^K[n, m]: the covariance of the mode at the two points. Its diagonal is D.
    """

    retarded: np.ndarray
    keldysh: np.ndarray


def propagators(
    levels: np.ndarray, gamma: np.ndarray, noise_power: float, large_variance: bool = False
) -> Propagators:
    """The propagators of the discrete process. G^K includes the start, which the paper's integral leaves out.

    Args:
        levels: (N + 1,): ᾱ at each point, ending with 1.
        gamma: (N,): γ of each step, for one mode.
        noise_power: Σ̃ of that mode.
        large_variance: σ² is β, and not the posterior's variance.

    Returns:
        G^R and G^K.
    """
    gains, variances = _steps(levels, gamma, large_variance)
    retarded = np.eye(len(levels))
    for point, gain in enumerate(gains):
        retarded[point + 1] += gain * retarded[point]
    return Propagators(retarded, (retarded * np.r_[1, variances] * noise_power) @ retarded.T)
