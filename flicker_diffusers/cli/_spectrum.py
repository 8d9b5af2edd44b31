"""`flicker-diffusers spectrum`."""

from dataclasses import asdict
from pathlib import Path

from .._display.plotting import save_figure
from ..analysis import fit_spectrum, measure_spectrum, noise_power, radial_average, spectral_mismatch
from ..analysis.plots import plot_spectrum
from ..data import load_images
from ..noise import ColoredNoiseGenerator
from ._common import write_result
from ._options import SpectrumOptions as Options


def run(options: Options) -> None:
    dataset = load_images(options, options.resolution, options.split)
    spectrum = measure_spectrum(dataset)
    fit = fit_spectrum(spectrum, options.rings)
    save_figure(plot_spectrum(spectrum, fit, Path(dataset.name).name), options.output_dir / "spectrum.png", "spectrum")
    ndim = len(dataset.shape) - 1
    kernel = ColoredNoiseGenerator(fit.eta, ndim=ndim)
    result = asdict(fit) | {
        "dataset": dataset.name,
        "split": dataset.split,
        "num_images": spectrum.count,
        "shape": dataset.shape,
        "rings": options.rings,
        "power": radial_average(spectrum.power, ndim=ndim),
        "kernel_power": radial_average(noise_power(kernel, *dataset.shape[1:]), ndim=ndim),
        "mismatch": {"kernel": spectral_mismatch(spectrum, kernel), "white": spectral_mismatch(spectrum, None)},
    }
    rule = "eta = (3 - alpha)/2" if ndim == 2 else "eta from the kernel's own slope"
    choice = f"--noise_eta {fit.eta:.3f}" if fit.kernel_fits or ndim == 2 else "--measured_spectrum"
    summary = (
        f"{spectrum.count:,} samples of {'x'.join(map(str, dataset.shape))}\n"
        f"Power law, k = {fit.band[0]} to {fit.band[1]}: alpha = {fit.alpha:.2f} +/- {fit.alpha_error:.2f}, "
        f"R^2 = {fit.r_squared:.3f} ({fit.alpha_unbinned:.2f} without binning)\n"
        f"Mid band, k = {fit.mid_band[0]} to {fit.mid_band[1]}: alpha = {fit.alpha_mid:.2f}\n"
        f"Matern: nu = {fit.matern_nu:.2f}, kappa = {fit.matern_kappa:.2f}\n"
        f"{rule}: {fit.eta_leading:.3f} at leading order, {fit.eta_corrected:.3f} from the mid band\n"
        f"Recommended: {choice}\n"
        f"Wrote spectrum.png and spectrum.json to {options.output_dir}"
    )
    write_result("spectrum", options.output_dir / "spectrum.json", result, options.json, summary)
