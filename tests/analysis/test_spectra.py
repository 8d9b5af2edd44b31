import numpy as np
import pytest
import torch

from flicker_diffusers import ColoredNoiseGenerator, FlickerDDPMScheduler
from flicker_diffusers.analysis import (
    Spectrum,
    fit_spectrum,
    measure_spectrum,
    noise_power,
    radial_average,
    spectral_mismatch,
)
from flicker_diffusers.analysis.spectra import wavenumbers
from flicker_diffusers.data import load_images


def field(alpha, size, count=200):
    amplitude = torch.from_numpy(np.maximum(wavenumbers(*size), 0.5) ** (-alpha / 2))
    return torch.fft.ifft2(torch.fft.fft2(torch.randn(count, 1, *size)) * amplitude).real


@pytest.mark.parametrize("alpha", [1.0, 2.0, 2.7])
@pytest.mark.parametrize("size", [(32, 32), (64, 96)])
def test_known_exponents_are_recovered(alpha, size):
    fit = fit_spectrum(measure_spectrum(field(alpha, size)))
    assert fit.alpha_unbinned == pytest.approx(alpha, abs=0.03)
    assert fit.alpha == pytest.approx(alpha, rel=0.05)  # the paper's rings flatten the slope by 4%
    assert fit.eta == pytest.approx((3 - alpha) / 2, abs=0.05)
    assert (fit.band, fit.mid_band) == (((1, 14), (3, 7)) if size[0] == 32 else ((1, 28), (6, 14)))


def test_a_matern_spectrum_gives_its_parameters_back():
    power = (wavenumbers(64, 64) ** 2 + 4**2) ** -1.6
    fit = fit_spectrum(Spectrum(1, power, power, power))
    assert (fit.matern_nu, fit.matern_kappa) == pytest.approx((0.6, 4), rel=0.07)


def test_cifar10_reproduces_the_paper(cifar10):
    spectrum = measure_spectrum(load_images(cifar10))
    fit = fit_spectrum(spectrum)
    assert (fit.alpha, fit.alpha_error, fit.r_squared) == pytest.approx((2.70, 0.08, 0.99), abs=0.006)
    assert 0.15 <= fit.eta <= 0.22 and fit_spectrum(spectrum, "floor").alpha_mid == pytest.approx(2.64, abs=0.01)


@pytest.mark.parametrize("options", [{}, {"spectrum": np.arange(1, 31).reshape(5, 6)}])
def test_noise_power_is_exact(options):
    noise = ColoredNoiseGenerator(**options)
    columns = noise.colorize(torch.eye(30).double().view(30, 5, 6))
    assert np.allclose(noise_power(noise, 5, 6), torch.fft.fft2(columns, norm="ortho").abs().square().sum(0))


def test_measured_noise_has_no_mismatch_and_the_kernel_has():
    images = load_images("dead-leaves", 8).read(range(4096))[0]
    white = torch.randn(4096, 3, 8, 8)
    data = measure_spectrum(images)
    scheduler = FlickerDDPMScheduler(noise_spectrum=data.noise_spectrum())
    end = measure_spectrum(scheduler.add_noise(images, white, torch.tensor(149)))
    assert np.abs(end.dct_variance / data.dct_variance - 1).max() < 5 * (2 / (3 * 4096)) ** 0.5
    assert np.abs(spectral_mismatch(data, scheduler.noise, basis="dct")).max() < 1e-4
    assert np.abs(spectral_mismatch(data, ColoredNoiseGenerator(), basis="dct")).max() > 1
    # Data that is itself diagonal in the DCT has no mismatch in the paper's DFT either.
    gaussian = measure_spectrum(scheduler.noise.colorize(white))
    assert np.abs(spectral_mismatch(gaussian, scheduler.noise) / radial_average(gaussian.variance)).max() < 0.04


def test_hard_cases_get_a_clear_message():
    steep = fit_spectrum(measure_spectrum(field(4, (32, 32))))
    assert steep.eta == 0.05 and "floor" in steep.warnings[0]
    assert "poor fit" in fit_spectrum(measure_spectrum(field(0, (32, 32)))).warnings[0]
    with pytest.raises(ValueError, match="constant"):
        fit_spectrum(measure_spectrum(torch.rand(9, 1, 1, 1).expand(9, 3, 28, 28)))
    with pytest.raises(ValueError, match="at least 8"):
        fit_spectrum(measure_spectrum(field(2, (4, 4))))
