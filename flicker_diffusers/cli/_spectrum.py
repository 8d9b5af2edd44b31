"""`flicker-diffusers spectrum`."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass
from pathlib import Path

from .._plotting import save_figure
from ..analysis import fit_spectrum, measure_spectrum, noise_power, radial_average, spectral_mismatch
from ..analysis.plots import plot_spectrum
from ..analysis.spectra import Rings
from ..data import DataSettings, load_images
from ..noise import ColoredNoiseGenerator
from ._common import parse, write_result


@dataclass(frozen=True, kw_only=True)
class Options(DataSettings):
    """Measure the radial power spectrum of a data set, and recommend the kernel exponent eta."""

    split: str = "train"
    resolution: int | str | None = None
    """Use the one you will train at. By default the first image's size, up to 256."""
    max_images: int | None = None
    """Measure a random subset of this size."""
    rings: Rings = "nearest"
    """How |k| is rounded to a ring."""
    output_dir: Path = Path("spectrum")
    json: bool = False
    """Print only JSON on standard output."""


def run(arguments: Sequence[str]) -> None:
    options = parse(Options, "spectrum", arguments)
    dataset = load_images(options, options.resolution, options.split)
    spectrum = measure_spectrum(dataset, options.max_images)
    fit = fit_spectrum(spectrum, options.rings)
    save_figure(plot_spectrum(spectrum, fit, Path(dataset.name).name), options.output_dir / "spectrum.png")
    kernel = ColoredNoiseGenerator(fit.eta)
    result = asdict(fit) | {
        "dataset": dataset.name,
        "split": dataset.split,
        "num_images": spectrum.count,
        "shape": dataset.shape,
        "rings": options.rings,
        "power": radial_average(spectrum.power),
        "kernel_power": radial_average(noise_power(kernel, *dataset.shape[1:])),
        "mismatch": {"kernel": spectral_mismatch(spectrum, kernel), "white": spectral_mismatch(spectrum, None)},
    }
    summary = (
        f"{spectrum.count:,} images of {'x'.join(map(str, dataset.shape))}\n"
        f"Power law, k = {fit.band[0]} to {fit.band[1]}: alpha = {fit.alpha:.2f} +/- {fit.alpha_error:.2f}, "
        f"R^2 = {fit.r_squared:.3f} ({fit.alpha_unbinned:.2f} without binning)\n"
        f"Mid band, k = {fit.mid_band[0]} to {fit.mid_band[1]}: alpha = {fit.alpha_mid:.2f}\n"
        f"Matern: nu = {fit.matern_nu:.2f}, kappa = {fit.matern_kappa:.2f}\n"
        f"eta = (3 - alpha)/2: {fit.eta_leading:.3f} at leading order, {fit.eta_corrected:.3f} from the mid band\n"
        f"Recommended: --noise_eta {fit.eta:.3f}\n"
        f"Wrote spectrum.png and spectrum.json to {options.output_dir}"
    )
    write_result(options.output_dir / "spectrum.json", result, options.json, summary)
