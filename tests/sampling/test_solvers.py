import diffusers
import numpy as np
import pytest
import torch
from support import gaussian
from support.models import seeded, small_pipeline

from flicker_diffusers import FlickerDDPMPipeline, FlickerDDPMScheduler

DATA = gaussian.data_covariance()
NOISE = gaussian.kernel(0.2, 4, 4)
SOLVERS = {
    "ddim": ("DDIM", {}, {}),
    "ddim-half": ("DDIM", {}, {"eta": 0.5}),
    "ddim-one": ("DDIM", {}, {"eta": 1.0}),
    "ddpm": ("DDPM", {}, {}),
    "dpm": ("DPMSolverMultistep", {}, {}),
    "dpm-karras": ("DPMSolverMultistep", {"use_karras_sigmas": True}, {}),
    "dpm-sde": ("DPMSolverMultistep", {"algorithm_type": "sde-dpmsolver++"}, {}),
    "deis": ("DEISMultistep", {}, {}),
    "unipc": ("UniPCMultistep", {}, {}),
    "euler": ("EulerDiscrete", {}, {}),
    "euler-linspace": ("EulerDiscrete", {"timestep_spacing": "linspace"}, {}),
    "euler-ancestral": ("EulerAncestralDiscrete", {}, {}),
    "heun": ("HeunDiscrete", {}, {}),
    "pndm": ("PNDM", {}, {}),
    "lms": ("LMSDiscrete", {}, {}),
    "dpm-single": ("DPMSolverSinglestep", {}, {}),
    "kdpm2": ("KDPM2Discrete", {}, {}),
    "kdpm2-ancestral": ("KDPM2AncestralDiscrete", {}, {}),
    "dpm-brownian": ("DPMSolverSDE", {}, {}),
}


def swap(pipeline, name):
    cls, config, options = SOLVERS[name]
    pipeline.scheduler = getattr(diffusers, f"{cls}Scheduler").from_config(pipeline.scheduler.config, **config)
    return options


@pytest.mark.parametrize("name", SOLVERS)
@pytest.mark.parametrize("white_output", [False, True])
def test_every_solver_samples_gaussian_data(name, white_output):
    # These betas leave little signal at the end, so N(0, Σ) is the right start; 90 does not divide 400.
    scheduler = FlickerDDPMScheduler(400, beta_end=0.03, clip_sample=False, predict_white_noise=white_output)
    pipeline = gaussian.ideal_pipeline(scheduler, DATA, NOISE)
    samples = gaussian.draws(pipeline, 5000, num_inference_steps=90, **swap(pipeline, name))
    assert gaussian.covariance_error(gaussian.covariance_of(samples), DATA) < 0.2


@pytest.mark.parametrize("steps", [7, 20, 100])
@pytest.mark.parametrize("clip", [False, True])
def test_ddim_follows_its_grid_where_the_steps_do_not_divide_the_schedule(steps, clip):
    scheduler = FlickerDDPMScheduler(clip_sample=clip)
    pipeline = gaussian.ideal_pipeline(scheduler, 4 * DATA, NOISE)
    white = torch.randn(8, 1, 4, 4)
    scheduler.set_timesteps(steps)
    levels = [*scheduler.alphas_cumprod[scheduler.timesteps], torch.tensor(1.0)]
    sample = scheduler.noise.colorize(white)
    for t, now, then in zip(scheduler.timesteps, levels, levels[1:], strict=False):
        clean = (sample - (1 - now).sqrt() * pipeline.unet(sample, t).sample) / now.sqrt()
        clean = clean.clamp(-1, 1) if clip else clean
        sample = then.sqrt() * clean + ((1 - then) / (1 - now)).sqrt() * (sample - now.sqrt() * clean)
    swap(pipeline, "ddim")
    assert torch.allclose(
        pipeline(latents=white, num_inference_steps=steps, output_type="latent").images, sample, atol=2e-3
    )


@pytest.mark.parametrize("name", [name for name in SOLVERS if name != "dpm-karras"])
@pytest.mark.parametrize("steps", [1, 61, 150])
def test_every_solver_starts_colored_and_takes_the_requested_steps(name, steps):
    calls = []
    white = torch.randn(1, 1, 4, 4)
    scheduler = FlickerDDPMScheduler()
    pipeline = FlickerDDPMPipeline(
        gaussian.FunctionModel(lambda x, t: calls.append((x, float(t))) or x / 2), scheduler
    )
    pipeline(latents=white, num_inference_steps=steps, **swap(pipeline, name))
    assert torch.allclose(calls[0][0], scheduler.noise.colorize(white), atol=1e-4) and calls[0][1] == 149
    stops = calls[:: pipeline.scheduler.order]  # a second-order solver also calls between its steps
    assert len({t for _, t in stops}) == steps and min(t for _, t in calls) >= 0


@pytest.mark.parametrize(("timesteps", "eta"), [([149], 0.2), ([149, 66, 16], None), ([149, 40, 0], 0.2)])
@pytest.mark.parametrize("name", [name for name in SOLVERS if name != "dpm-karras"])
def test_every_solver_removes_the_noise_of_the_last_given_timestep(name, timesteps, eta):
    """The data is one image, so the exact network leaves only the noise of the level at which the solver stops."""
    scheduler = FlickerDDPMScheduler(clip_sample=False, noise_eta=eta)
    alpha_bars = scheduler.alphas_cumprod

    def exact(sample, timestep):
        alpha_bar = float(np.interp(float(timestep), range(len(alpha_bars)), alpha_bars))
        return (sample - alpha_bar**0.5 * 0.5) / (1 - alpha_bar) ** 0.5

    pipeline = FlickerDDPMPipeline(gaussian.FunctionModel(exact), scheduler)
    options = swap(pipeline, name)
    images = seeded(pipeline, None, batch_size=16, timesteps=timesteps, output_type="latent", **options)
    assert (images - 0.5).square().mean().sqrt() < 2 * (1 - alpha_bars[0]).sqrt()


def test_a_solver_that_cannot_express_the_schedule_is_refused():
    scheduler = FlickerDDPMScheduler(
        clip_sample=False, prediction_type="v_prediction", beta_schedule="scaled_linear", rescale_betas_zero_snr=True
    )
    pipeline = gaussian.ideal_pipeline(scheduler, DATA, NOISE)
    swap(pipeline, "heun")
    with pytest.raises(ValueError, match="rescale_betas_zero_snr"):
        gaussian.draws(pipeline, 4, num_inference_steps=50)


@pytest.mark.parametrize(
    "options", [{"noise_eta": 0.4, "noise_method": "cholesky"}, {"noise_spectrum": torch.rand(8, 8) + 0.1}]
)
@pytest.mark.parametrize("name", ["dpm", "euler", "ddim"])
def test_noise_settings_survive_swapping_and_saving(name, options, tmp_path):
    pipeline = small_pipeline(predict_white_noise=True, variance_type="fixed_large", **options)
    original = seeded(pipeline)
    swap(pipeline, name)
    pipeline.save_pretrained(tmp_path)
    loaded = FlickerDDPMPipeline.from_pretrained(tmp_path)
    assert type(loaded.scheduler) is type(pipeline.scheduler)
    assert torch.equal(seeded(loaded), seeded(pipeline))
    loaded.scheduler = FlickerDDPMScheduler.from_config(loaded.scheduler.config)
    assert torch.equal(seeded(loaded), original)


def test_a_scheduler_that_would_ruin_the_images_is_an_error():
    pipeline = small_pipeline()
    config = pipeline.scheduler.config
    pipeline.scheduler = diffusers.DDIMScheduler()
    with pytest.raises(ValueError, match=r"trained on colored noise.*from_config"):
        seeded(pipeline)
    pipeline.scheduler = diffusers.LCMScheduler.from_config(config)
    with pytest.raises(ValueError, match="cannot run LCMScheduler"):
        seeded(pipeline)


def test_every_compatible_solver_runs_but_edm():
    tested = {f"{cls}Scheduler" for cls, _, _ in SOLVERS.values()}
    listed = {cls.__name__ for cls in FlickerDDPMScheduler().compatibles}
    assert listed - tested <= {"EDMEulerScheduler"}


@pytest.mark.parametrize("name", ["ddim", "ddpm", "dpm", "unipc", "euler", "euler-ancestral"])
def test_noise_prediction_without_signal_is_refused_and_the_advice_works(name):
    scheduler = FlickerDDPMScheduler(1000, beta_end=0.02, rescale_betas_zero_snr=True, clip_sample=False)
    pipeline = gaussian.ideal_pipeline(scheduler, DATA, NOISE)
    swap(pipeline, name)
    with pytest.raises(ValueError, match=r'zero_snr.*timestep_spacing="leading"'):
        gaussian.draws(pipeline, 4, num_inference_steps=10)
    pipeline.scheduler = type(pipeline.scheduler).from_config(pipeline.scheduler.config, timestep_spacing="leading")
    samples = gaussian.draws(pipeline, 3000, num_inference_steps=100)
    assert gaussian.covariance_error(gaussian.covariance_of(samples), DATA) < 0.3


def test_the_brownian_solver_follows_its_generator():
    pipeline = small_pipeline()
    swap(pipeline, "dpm-brownian")
    assert torch.equal(seeded(pipeline), seeded(pipeline))
