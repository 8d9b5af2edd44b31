"""Figures of the results. Each function takes computed values and returns a matplotlib figure."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import torch
from matplotlib import colormaps
from matplotlib.figure import Figure

from .._display.plotting import COLORS, literal, panels, plain_log_ticks
from ..noise import ColoredNoiseGenerator
from .fits import SpectrumFit
from .spectra import Spectrum, noise_power, radial_average, spectral_mismatch
from .theory import ModelAnalysis

__all__ = ["plot_focus", "plot_gamma", "plot_propagators", "plot_r_squared", "plot_snapshots", "plot_spectrum"]

Models = Mapping[str, ModelAnalysis]
_K = "wavenumber k (cycles per side)"


def _show_noise(axis: Any, noise: torch.Tensor) -> None:
    """A signal's start, a picture, or a volume's middle slice."""
    if noise.ndim == 1:
        axis.plot(noise[:512], color="black", linewidth=0.6)
    else:
        axis.imshow(noise if noise.ndim == 2 else noise[len(noise) // 2], cmap="gray")


def plot_spectrum(spectrum: Spectrum, fit: SpectrumFit, title: str) -> Figure:
    """The data beside kernel noise and white noise, the mismatch L(k), and a sample of each noise.

    Args:
        spectrum: From `measure_spectrum`.
        fit: From `fit_spectrum`.
        title: Shown as typed.

    Returns:
        The figure.
    """
    size = spectrum.power.shape
    ndim = spectrum.power.ndim
    kernel = ColoredNoiseGenerator(fit.eta, ndim=ndim)
    figure = Figure(figsize=(10.4, 7.6), dpi=130, layout="constrained")
    axes = figure.subplot_mosaic("PPPLLL;wwkkmm", height_ratios=(3, 2))
    power = axes["P"]
    mismatch = axes["L"]
    data = radial_average(spectrum.power, ndim=ndim)
    k = np.arange(1, len(data))
    band = np.arange(fit.band[0], fit.band[1] + 1)
    power.loglog(k, data[1:], "o", color="black", markersize=4 if len(k) < 200 else 1, label="data")
    label = f"power law, α = {fit.alpha:.2f} ± {fit.alpha_error:.2f} (R² = {fit.r_squared:.3f})"
    power.loglog(band, fit.amplitude * band**-fit.alpha, color="black", linewidth=1, label=label)
    matern = fit.matern_amplitude * (band**2 + fit.matern_kappa**2) ** -(fit.matern_nu + 1)
    power.loglog(
        band, matern, ":", color="black", label=f"Matérn, ν = {fit.matern_nu:.2f}, κ = {fit.matern_kappa:.2f}"
    )
    power.axvspan(*fit.mid_band, color="0.93", zorder=0, label=f"mid band, α = {fit.alpha_mid:.2f}")
    noises: list[tuple[str, ColoredNoiseGenerator | None]] = [
        ("white noise", None),
        (f"kernel noise, η = {fit.eta:.2f}", kernel),
    ]
    if spectrum.dct_variance.mean() > 1e-12:
        noises.append(
            ("measured-spectrum noise", ColoredNoiseGenerator(spectrum=spectrum.noise_spectrum(), ndim=ndim))
        )
    white = torch.randn(size, generator=torch.Generator().manual_seed(0))
    for (name, noise), key, color in zip(noises, "wkm", COLORS, strict=False):
        if key != "m":
            power.loglog(k, radial_average(noise_power(noise, *size), ndim=ndim)[1:], color=color, label=name)
        mismatch.semilogx(
            k,
            spectral_mismatch(spectrum, noise)[1:],
            "o-" if len(k) < 200 else "-",
            color=color,
            markersize=3,
            label=name,
        )
        _show_noise(axes[key], white if noise is None else noise.colorize(white))
        axes[key].set_title(name, fontsize="medium")
    for key in "wkm":
        axes[key].set_axis_off()
    power.set(xlabel=_K, ylabel="power P(k)", title="Radial power spectrum")
    mismatch.set_yscale("symlog", linthresh=0.1)
    mismatch.axhline(0, color="0.6", linewidth=0.8, zorder=0)
    mismatch.set(xlabel=_K, ylabel="L(k) = noise − data variance", title="Mismatch at the start of sampling")
    for axis in (power, mismatch):
        plain_log_ticks(axis.xaxis, (1, 2, 5) if len(k) < 200 else (1,))
        axis.legend(fontsize="small", frameon=False, loc="upper center", bbox_to_anchor=(0.5, -0.16), ncols=2)
        axis.spines[["top", "right"]].set_visible(False)
    figure.suptitle(literal(f"{title}: {spectrum.count:,} samples of {'×'.join(map(str, size))}"))
    return figure


def _side_by_side(models: Models, rows: int, draw: Callable[[Any, ModelAnalysis], None], **options: Any) -> Figure:
    figure, axes = panels(rows, len(models), **options)
    for column, (name, analysis) in zip(axes.T, models.items(), strict=True):
        draw(column, analysis)
        column[0].set_title("\n".join(filter(None, [literal(name), column[0].get_title()])))
    return figure


def plot_snapshots(models: Models) -> Figure:
    """The variance D(k) at five points of the reverse process, beside the data's.

    Args:
        models: Results of `analyze`, by label.

    Returns:
        The figure, with one column a model.
    """

    def draw(axes: Any, analysis: ModelAnalysis) -> None:
        measured = analysis.spectra["measured"]
        k = np.arange(1, measured.shape[1])
        for point in np.unique(np.linspace(0, len(measured) - 1, 5).round().astype(int)):
            color = colormaps["viridis"](0.9 * point / (len(measured) - 1))
            axes[0].loglog(k, measured[point, 1:], "o-", markersize=3, color=color, label=f"after {point} steps")
        axes[0].loglog(k, analysis.data_spectrum[1:], "--", color="black", label="data")
        axes[0].set(xlabel=_K, ylabel="variance D(k)")
        axes[0].legend(fontsize="small", frameon=False)
        plain_log_ticks(axes[0].xaxis)

    return _side_by_side(models, 1, draw, sharey=True)


def plot_r_squared(models: Models) -> Figure:
    """R² over timestep and wavenumber, for each probe.

    Args:
        models: Results of `analyze`, by label.

    Returns:
        The figure, with one column a model.
    """

    def draw(axes: Any, analysis: ModelAnalysis) -> None:
        for axis, probe in zip(axes, ("own", "white"), strict=True):
            values = analysis.r_squared[probe][:, 1:].T
            mesh = axis.pcolormesh(analysis.timesteps, np.arange(len(values)) + 1, values, vmin=0, vmax=1)
            axis.set(xlabel="timestep t", ylabel="wavenumber k", title=f"probed with {probe} noise")
            axis.figure.colorbar(mesh, label="R²")

    return _side_by_side(models, 2, draw, size=(5.2, 3.2))


def plot_gamma(models: Models) -> Figure:
    """γ against the timestep, for three rings.

    Args:
        models: Results of `analyze`, by label.

    Returns:
        The figure, with one column a model.
    """

    def draw(axes: Any, analysis: ModelAnalysis) -> None:
        top = len(analysis.noise_spectrum) - 1
        for k, color in zip(sorted({1, analysis.focus, top}), COLORS, strict=False):
            axes[0].plot(analysis.timesteps, analysis.gamma["own"][:, k], color=color, label=f"k = {k}")
            axes[0].plot(analysis.timesteps, analysis.gamma["white"][:, k], ":", color=color)
        axes[0].set(xlabel="timestep t", ylabel="γ(k, t)", yscale="log")
        axes[0].legend(fontsize="small", frameon=False, title="dotted: white probe", title_fontsize="small")

    return _side_by_side(models, 1, draw, sharey=True)


def plot_focus(models: Models) -> Figure:
    """One ring's variance along the reverse process, beside each prediction of it.

    Args:
        models: Results of `analyze`, by label.

    Returns:
        The figure, with one column a model.
    """

    def draw(axes: Any, analysis: ModelAnalysis) -> None:
        k = analysis.focus
        styles = {"recurrence": "-", "ode": "--", "one_loop": ":"}
        names = {"recurrence": "recurrence", "ode": "ODE", "one_loop": "ODE + one loop"}
        axes[0].plot(analysis.spectra["measured"][:, k], "o", color="black", markersize=3, label="measured")
        for key, error in analysis.errors.items():
            if np.isfinite(error[k]):
                axes[0].plot(analysis.spectra[key][:, k], styles[key], label=f"{names[key]} ({error[k]:.1%} off)")
        axes[0].axhline(analysis.data_spectrum[k], color="0.6", linewidth=0.8, label="data")
        axes[0].set(xlabel="reverse step", ylabel=f"D(k = {k})")
        axes[0].legend(fontsize="small", frameon=False)

    return _side_by_side(models, 1, draw)


def plot_propagators(models: Models) -> Figure:
    """The retarded and the Keldysh propagator of one ring.

    Args:
        models: Results of `analyze`, by label.

    Returns:
        The figure, with one column a model.
    """

    def draw(axes: Any, analysis: ModelAnalysis) -> None:
        pairs = (("retarded", analysis.propagators.retarded), ("Keldysh", analysis.propagators.keldysh))
        for axis, (name, matrix) in zip(axes, pairs, strict=True):
            axis.figure.colorbar(axis.imshow(matrix, origin="lower", aspect="auto", cmap="magma"))
            axis.set(xlabel="reverse step m", ylabel="reverse step n", title=f"{name} G(n, m) at k = {analysis.focus}")

    return _side_by_side(models, 2, draw, size=(5.2, 3.2))
