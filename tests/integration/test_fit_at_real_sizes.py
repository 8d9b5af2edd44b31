"""The fit inside stock pipelines whose network is perfect for Gaussian latents, so that the right image is known."""

import itertools
import json
import tempfile

import diffusers
import pytest
import scipy.fft
import torch
from support import stock

from flicker_diffusers import FlickerSolverScheduler as Solver
from flicker_diffusers.solvers._variety import with_variety


def scaled(x, gains):
    """Multiply each DCT mode of the last two axes."""
    modes = scipy.fft.dctn(x.double().numpy(), axes=(-2, -1), norm="ortho") * gains.numpy()
    return torch.from_numpy(scipy.fft.idctn(modes, axes=(-2, -1), norm="ortho")).to(x.dtype)


class Perfect:
    """For latents of unit variance, whose power falls as frequency^-slope."""

    def __init__(self, pipeline, side, slope=2.5):
        index = torch.arange(side).double()
        self.power = (1 + index[:, None] ** 2 + index**2) ** (-slope / 2)
        self.power /= self.power.mean()
        self.alpha_bars = getattr(pipeline.scheduler, "alphas_cumprod", None)
        stock.denoiser(pipeline).forward = self

    def level(self, timestep):
        if self.alpha_bars is None:
            return 1 - timestep / 1000, timestep / 1000
        alpha_bar = float(self.alpha_bars[min(999, round(timestep))])
        return alpha_bar**0.5, (1 - alpha_bar) ** 0.5

    def __call__(self, sample=None, timestep=None, hidden_states=None, **_):
        a, b = self.level(float(timestep.flatten()[0]))
        gains = (b - (a * self.power if self.alpha_bars is None else 0)) / (a * a * self.power + b * b)
        return (scaled(hidden_states if sample is None else sample, gains),)

    def error(self, pipeline, call, steps, start):
        a, b = self.level(1000)
        right = scaled(start, (self.power / (a * a * self.power + b * b)).sqrt())
        return float((stock.run(pipeline, call, steps, latents=start) - right).square().mean().sqrt())


def perfect(builder, side, scheduler=None, **options):
    pipeline, call = stock.build(builder)
    pipeline.scheduler = scheduler or pipeline.scheduler
    return pipeline, call | {"guidance_scale": 1.0, "height": side, "width": side}, Perfect(pipeline, side, **options)


@pytest.mark.parametrize(
    ("builder", "side", "scheduler"),
    [
        (stock.sd3, 128, None),
        (stock.stable_diffusion, 64, diffusers.DPMSolverMultistepScheduler(**stock.BETAS, steps_offset=1)),
        (stock.stable_diffusion, 32, diffusers.DPMSolverMultistepScheduler(beta_schedule="squaredcos_cap_v2")),
    ],
    ids=["flow", "scaled linear", "cosine"],
)
def test_verdicts_are_true_and_the_fit_is_small(builder, side, scheduler, tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    pipeline, call, network = perfect(builder, side, scheduler)
    start = torch.randn(4, 4, side, side)
    own = {steps: network.error(pipeline, call, steps, start) for steps in (4, 12)}
    pipeline.scheduler = Solver.fit(pipeline, **call, show_progress=False)
    for steps, own_error in own.items():
        found = network.error(pipeline, call, steps, start)
        assert found < 0.4 * own_error
        assert found == pytest.approx(pipeline.scheduler.verdicts[steps].error, rel=0.3, abs=2e-3)
    assert len(json.dumps(pipeline.scheduler.config)) < 2e6 and not list(tmp_path.iterdir())


def test_answers_that_are_unlike_the_fits_get_plain_steps():
    pipeline, call, _ = perfect(
        stock.stable_diffusion, 32, diffusers.DPMSolverMultistepScheduler(**stock.BETAS), slope=3
    )
    fitted = Solver.fit(pipeline, **call, show_progress=False)
    other = Perfect(pipeline, 32, slope=0.5)
    start = torch.randn(4, 4, 32, 32)
    own = other.error(pipeline, call, 4, start)
    pipeline.scheduler = fitted
    with pytest.warns(UserWarning, match="unlike"):
        assert other.error(pipeline, call, 4, start) < 1.1 * own


@pytest.mark.parametrize("builder", [stock.stable_diffusion, stock.sd3])
@pytest.mark.parametrize(("slope", "later_slopes"), [(0.7, (2.2, 3.2)), (2.4, (0.8, 1.4, 3.8))])
def test_a_gaussian_models_fit_keeps_up_when_its_spectrum_changes(builder, slope, later_slopes):
    solver = None if builder is stock.sd3 else diffusers.DPMSolverMultistepScheduler(**stock.BETAS, steps_offset=1)
    pipeline, call, _ = perfect(builder, 32, solver, slope=slope)
    own = pipeline.scheduler
    fitted = Solver.fit(pipeline, 4, **call, show_progress=False)
    start = torch.randn(4, 4, 32, 32)
    for later_slope, steps in itertools.product(later_slopes, (3, 4, 8, 16)):
        pipeline.scheduler = own
        network = Perfect(pipeline, 32, later_slope)
        own_error = network.error(pipeline, call, steps, start)
        pipeline.scheduler = fitted
        assert network.error(pipeline, call, steps, start) < 1.1 * own_error


@pytest.mark.parametrize("model", ["cifar10", "google/ddpm-cifar10-32"])
def test_a_model_of_photographs_needs_no_added_spectra(model):
    measured = Solver.from_bundled(model)._fit.model
    assert with_variety(measured) is measured


def test_ddims_pipeline_is_fitted():
    source, _ = stock.build(stock.ddpm)
    pipeline = diffusers.DDIMPipeline(source.unet, diffusers.DDIMScheduler(prediction_type="v_prediction"))
    pipeline.set_progress_bar_config(disable=True)
    call = {"batch_size": 4, "output_type": "np"}
    converged, own = (stock.run(pipeline, call, steps) for steps in (250, 4))
    pipeline.scheduler = Solver.fit(pipeline, **call, max_evaluations=500, show_progress=False)
    assert (stock.run(pipeline, call, 4) - converged).std() < 0.6 * (own - converged).std()


def test_a_modular_pipeline_is_fitted_as_the_plain_one_is():
    pipeline, call = stock.build(stock.sdxl)
    modular = diffusers.StableDiffusionXLAutoBlocks().sub_blocks["denoise"].init_pipeline()
    modular.update_components(unet=pipeline.unet, scheduler=pipeline.scheduler)
    modular.vae = pipeline.vae
    embeddings = {key: value for key, value in call.items() if "embeds" in key}
    options = {"max_evaluations": 500, "show_progress": False, **embeddings}
    plain = Solver.fit(pipeline, **options, guidance_scale=7.5).verdicts[4]
    assert Solver.fit(modular, **options).verdicts[4].error == pytest.approx(plain.error, rel=0.05)
