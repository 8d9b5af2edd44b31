"""From a spectrum to the kernel exponent η: (3 − α)/2 for pictures, and the kernel's own slope elsewhere."""

import logging
from dataclasses import dataclass

import numpy as np
from scipy import optimize, stats

from ..noise import ColoredNoiseGenerator
from .spectra import Rings, Spectrum, noise_power, radial_average, wavenumbers

__all__ = ["SpectrumFit", "fit_spectrum"]

logger = logging.getLogger(__name__)

ETA_FLOOR = 0.05
_ETA_CEILING = 3.0
MIN_SIDE = 8
_GOOD_FIT = 0.9


@dataclass(frozen=True)
class SpectrumFit:
    """The fits to a radial spectrum, and the η that follows from them.

    Attributes:
        alpha: The slope of log P against log k over `band`, as the paper fits it.
        alpha_error: Its standard error.
        r_squared: Of that line.
        amplitude: P = amplitude · k^-alpha.
        band: The first and the last ring of the fit.
        alpha_unbinned: The same slope with each ring at its modes' true |k|. It has no binning bias on a pure power
            law.
        alpha_mid: The slope over `mid_band`.
        mid_band: The first and the last ring of the middle band.
        matern_nu: P = matern_amplitude · (k² + κ²)^-(ν + 1).
        matern_kappa: κ, in cycles a side.
        matern_amplitude: See `matern_nu`.
        eta_leading: (3 − alpha)/2. Outside two dimensions, the η whose kernel has the slope alpha on this grid.
        eta_corrected: The same for alpha_mid.
        eta: The recommendation: `eta_corrected`, but at least 0.05.
        warnings: What makes the recommendation doubtful.
        kernel_fits: False where no η has the data's slope, and measured-spectrum noise is the better choice.
    """

    alpha: float
    alpha_error: float
    r_squared: float
    amplitude: float
    band: tuple[int, int]
    alpha_unbinned: float
    alpha_mid: float
    mid_band: tuple[int, int]
    matern_nu: float
    matern_kappa: float
    matern_amplitude: float
    eta_leading: float
    eta_corrected: float
    eta: float
    warnings: tuple[str, ...]
    kernel_fits: bool = True


def _matern(k: np.ndarray, log_power: np.ndarray, alpha: float) -> tuple[float, float, float]:
    def residuals(p: np.ndarray) -> np.ndarray:
        return p[2] - (p[0] + 1) * np.log(k**2 + p[1] ** 2) - log_power

    guess = [np.clip(alpha / 2 - 1, -0.9, 9), 1.0, log_power[0]]
    nu, kappa, log_amplitude = optimize.least_squares(residuals, guess, bounds=([-1, 0, -200], [10, k[-1], 200])).x
    return float(nu), float(kappa), float(np.exp(log_amplitude))


def _eta_with_slope(alpha: float, size: tuple[int, ...], k: np.ndarray, rings: Rings) -> tuple[float, bool]:
    """The η whose own spectrum falls as k^-alpha over these rings, or the nearest; and whether it was reached."""

    def excess(eta: float) -> float:
        power = radial_average(noise_power(ColoredNoiseGenerator(eta, ndim=len(size)), *size), rings, len(size))
        return -float(stats.linregress(np.log(k), np.log(power[k])).slope) - alpha

    if excess(ETA_FLOOR) < 0:
        return ETA_FLOOR, False
    if excess(_ETA_CEILING) > 0:
        return _ETA_CEILING, False
    return float(optimize.brentq(excess, ETA_FLOOR, _ETA_CEILING, xtol=1e-4)), True


def fit_spectrum(spectrum: Spectrum, rings: Rings = "nearest") -> SpectrumFit:
    """Fit a power law and a Matérn spectrum. The paper's bands for 32 pixels, 1–14 and 3–7, scale with the side.

    Args:
        spectrum: From `measure_spectrum`.
        rings: How |k| is rounded to a ring. "floor" biases the slope further down than "nearest".

    Returns:
        The fits, and the recommended η.

    Raises:
        ValueError: A side is under 8, or some ring has no power.
    """
    size = spectrum.power.shape
    side = min(size)
    ndim = len(size)
    if side < MIN_SIDE:
        raise ValueError(
            f"A {'×'.join(map(str, size))} grid has too few frequencies to fit. "
            f"Use a --resolution of at least {MIN_SIDE}."
        )
    radial = radial_average(spectrum.power, rings, ndim)
    low = max(1, round(3 * side / 32))
    band = (1, 7 * side // 16)
    mid_band = (low, max(low + 2, round(7 * side / 32)))
    k, mid = (np.arange(first, last + 1) for first, last in (band, mid_band))
    if radial[k].min() < 1e-20:
        raise ValueError(
            "The images are constant, or have no power at some frequencies, so there is no slope to fit. "
            "Check the data, or choose eta by hand."
        )
    line, mid_line = (stats.linregress(np.log(ks), np.log(radial[ks])) for ks in (k, mid))
    exact_k, log_power = (
        radial_average(np.log(x + 1e-30), ndim=ndim)[k] for x in (wavenumbers(*size), spectrum.power)
    )
    alpha = -float(line.slope)
    alpha_mid = -float(mid_line.slope)
    r_squared = float(np.nan_to_num(line.rvalue) ** 2)
    leading = (3 - alpha) / 2
    corrected = (3 - alpha_mid) / 2
    warnings = []
    is_reached = corrected >= ETA_FLOOR
    if ndim != 2:
        leading, _ = _eta_with_slope(alpha, size, k, rings)
        corrected, is_reached = _eta_with_slope(alpha_mid, size, mid, rings)
    if r_squared < _GOOD_FIT:
        warnings.append(
            f"A power law is a poor fit to this spectrum (R² = {r_squared:.2f}), so eta is only a guess. "
            "Consider training with --measured_spectrum."
        )
    if ndim != 2 and not is_reached:
        warnings.append(
            f"No kernel in {ndim}-D has the mid-band slope alpha = {alpha_mid:.2f}. The closest is eta = "
            f"{corrected:.3f}. Train with --measured_spectrum."
        )
    elif not is_reached:
        warnings.append(
            f"The mid-band alpha is {alpha_mid:.2f}, which gives eta = {corrected:.3f}. From alpha = 3 on, the rule "
            f"has no valid kernel, so eta is raised to the floor of {ETA_FLOOR}. Consider --measured_spectrum."
        )
    elif ndim == 2 and alpha >= 3:
        warnings.append(f"alpha is {alpha:.2f}, at least 3, so the leading-order eta is not valid. The mid band's is.")
    for message in warnings:
        logger.warning(message)
    nu, kappa, matern_amplitude = _matern(k, np.log(radial[k]), alpha)
    return SpectrumFit(
        alpha=alpha,
        alpha_error=float(line.stderr),
        r_squared=r_squared,
        amplitude=float(np.exp(line.intercept)),
        band=band,
        alpha_unbinned=-float(stats.linregress(exact_k, log_power).slope),
        alpha_mid=alpha_mid,
        mid_band=mid_band,
        matern_nu=nu,
        matern_kappa=kappa,
        matern_amplitude=matern_amplitude,
        eta_leading=leading,
        eta_corrected=corrected,
        eta=max(corrected, ETA_FLOOR),
        warnings=tuple(warnings),
        kernel_fits=is_reached and r_squared >= _GOOD_FIT,
    )
