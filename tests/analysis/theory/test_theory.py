from dataclasses import replace

import numpy as np
import pytest
import torch
from support import gaussian

from flicker_diffusers import FlickerDDPMPipeline, FlickerDDPMScheduler, analysis
from flicker_diffusers.analysis.spectra import wavenumbers

SIZE = (6, 6)
POWER = 2 / (1 + wavenumbers(*SIZE) ** 2)


def stationary_case():
    """White noise on periodic data: γ = 1 / (ᾱP + 1 − ᾱ)."""
    columns = torch.fft.ifft2(torch.fft.fft2(torch.eye(36).double().view(36, *SIZE)) * torch.from_numpy(POWER)).real
    return FlickerDDPMScheduler(noise_eta=None), columns.flatten(1), torch.eye(36).double(), POWER


def colored_case():
    """Data with 0.3 times the noise's covariance: γ = 1 / (0.3 ᾱ + 1 − ᾱ) in every mode, with no factor Σ̃."""
    noise = gaussian.kernel(0.2, *SIZE)
    return (
        FlickerDDPMScheduler(predict_white_noise=True, variance_type="fixed_large"),
        0.3 * noise,
        noise,
        np.full(SIZE, 0.3),
    )


@pytest.mark.parametrize("case", [stationary_case, colored_case])
def test_an_ideal_gaussian_denoiser_obeys_the_linear_theory(case):
    scheduler, data, noise, ratio = case()
    images = (torch.randn(2000, 36).double() @ torch.linalg.cholesky(data).T).view(-1, 1, *SIZE).float()
    result = analysis.analyze(gaussian.ideal_pipeline(scheduler, data, noise, SIZE), images, 2000, 15, vertex_band=1)
    levels = result.signal_levels[:-1, None, None]
    for probe in ("own", "white"):
        assert np.allclose(result.r_squared[probe], 1, atol=1e-3)
        assert np.allclose(result.gamma[probe], analysis.radial_average(1 / (levels * ratio + 1 - levels)), rtol=1e-3)
    assert result.errors["recurrence"][1:].max() < 0.03
    assert np.abs(result.self_energy[:, :2]).max() < 1e-5
    assert np.allclose(result.spectra["one_loop"][:, :2], result.spectra["ode"][:, :2], rtol=1e-4)


def test_mixing_colors_is_linear_only_to_the_joint_regression():
    mixer = gaussian.FunctionModel(lambda x, t: x + x.flip(1), SIZE, channels=2)
    pipeline = FlickerDDPMPipeline(mixer, FlickerDDPMScheduler(noise_eta=None))
    response = analysis.linear_response(pipeline, torch.randn(512, 2, *SIZE), [100])
    assert response.r_squared.mean() == pytest.approx(0.5, abs=0.02) and np.allclose(response.r_squared_joint, 1)


def test_the_ode_and_the_recurrence_carry_the_forward_spectrum_back():
    levels = np.geomspace(1e-4, 1, 4001)
    forward = levels * 0.2 + (1 - levels) * 3
    gamma = 3 / forward[:-1]
    assert np.allclose(analysis.ode_spectrum(levels, gamma, 3.0), forward, rtol=0.02)
    # The small variance loses a little power in the last steps, which the ODE does not model.
    assert np.allclose(analysis.recurrence_spectrum(levels, gamma, 3.0)[:-20], forward[:-20], rtol=0.03)


def test_propagators_match_their_continuous_forms():
    levels = np.geomspace(0.1, 1, 401)
    gamma = np.full(400, 2.0)
    times = np.log(levels / 0.1)
    result = analysis.propagators(levels, gamma, 3.0, large_variance=True)
    assert (
        np.allclose(result.retarded[:, 0], np.exp(-1.5 * times), rtol=0.02) and not np.triu(result.retarded, 1).any()
    )
    assert np.allclose(result.keldysh.diagonal(), analysis.recurrence_spectrum(levels, gamma, 3.0, True))
    assert np.allclose(result.keldysh[200:, 200], result.retarded[200:, 200] * result.keldysh[200, 200])


def planted_vertex(drift, size, band):
    scheduler = FlickerDDPMScheduler(noise_eta=None)
    unet = gaussian.FunctionModel(lambda x, t: -((1 - scheduler.alphas_cumprod[t]) ** 0.5) * drift(x), size)
    return analysis.estimate_vertex(FlickerDDPMPipeline(unet, scheduler), torch.zeros(2, 1, *size), 100, band)


def test_a_planted_quadratic_term_gives_its_vertex_back():
    vertex = planted_vertex(lambda x: -2 * x + 0.3 * x * x.roll(1, -1), (8, 8), band=2)
    shift = np.exp(-2j * np.pi * vertex.modes[:, 1] / 8)
    expected = 0.3 / 8 * (shift + shift[vertex.partner]) / 2 * (vertex.partner >= 0)
    assert np.allclose(vertex.values, expected, atol=1e-5)
    assert planted_vertex(lambda x: -2 * x, (8, 8), band=1).gamma == pytest.approx(2, abs=1e-5)


def test_one_loop_terms_match_an_exactly_solvable_ring():
    """Three sites without their mean: the drift is a gradient, so the steady state is exp(−E), known by quadrature."""
    strength = 0.05
    rate = 1.5

    def centred(x):
        return x - x.mean(-1, keepdim=True)

    vertex = planted_vertex(lambda x: -(rate + 0.5) * x + strength * centred(centred(x) ** 2), (1, 3), band=1)
    vertex = replace(vertex, gamma=np.full(3, rate + 0.5))
    plane = np.stack(np.meshgrid(*[np.linspace(-5, 5, 201)] * 2), -1)
    sites = plane @ (np.array([[1, -1, 0], [1, 1, -2]]) / np.sqrt([[2], [6]]))
    weight = np.exp(-rate * (sites**2).sum(-1) + 2 * strength * (sites**3).sum(-1) / 3)
    exact = (weight * (plane**2).sum(-1) / 2).sum() / weight.sum()
    # The static response is 2D (fluctuation-dissipation), and equals 1 / (rate − δμ).
    assert analysis.self_energy(vertex)[1] == pytest.approx(rate - 1 / (2 * exact), rel=0.02)
    assert analysis.self_energy(vertex)[1] > 0
    correction = analysis.one_loop_correction(np.geomspace(1e-5, 1, 400), [vertex] * 399)
    assert correction[-1, 1] == pytest.approx(exact - 1 / (2 * rate), rel=0.02)
