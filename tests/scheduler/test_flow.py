import diffusers
import pytest
import torch
from diffusers import FlowMatchEulerDiscreteScheduler
from support import gaussian
from support.models import seeded, small_unet

from flicker_diffusers import FlickerDDPMPipeline, FlickerDDPMScheduler, FlickerFlowMatchScheduler

DATA = gaussian.data_covariance()
NOISE = gaussian.kernel(0.2, 4, 4)


def flow_pipeline(**options):
    return gaussian.ideal_pipeline(FlickerFlowMatchScheduler(**options), DATA, NOISE)


def error(samples, expected=DATA):
    return gaussian.covariance_error(gaussian.covariance_of(samples), expected)


def loop(scheduler, network, sample):
    generator = torch.manual_seed(0)  # the global one, which an older stock step uses whatever it is given
    for timestep in scheduler.timesteps:
        sample = scheduler.step(network(sample, timestep), timestep, sample, generator=generator).prev_sample
    return sample


@pytest.mark.parametrize(
    "options",
    [{}, {"shift": 3.0}, {"stochastic_sampling": True}, {"predict_white_noise": True}, {"noise_method": "cholesky"}],
    ids=str,
)
def test_output_covariance_matches_the_closed_form(options):
    pipeline = flow_pipeline(timestep_spacing="trailing", **options)
    samples = gaussian.draws(pipeline, 20_000, num_inference_steps=6)
    covariance = NOISE
    shift = options.get("shift", 1)
    sigmas = [shift * k / (6 + (shift - 1) * k) for k in range(6, -1, -1)]
    for now, then in zip(sigmas, sigmas[1:], strict=False):  # noqa: RUF007
        to_clean = (1 - now) * DATA @ torch.linalg.inv((1 - now) ** 2 * DATA + now**2 * NOISE)
        if options.get("stochastic_sampling"):
            covariance = (1 - then) ** 2 * to_clean @ covariance @ to_clean.T + then**2 * NOISE
        else:
            gain = then / now * torch.eye(16) + (1 - then / now) * to_clean
            covariance = gain @ covariance @ gain.T
    assert error(samples, covariance) < 0.07


def test_many_steps_reach_the_data_and_the_second_order_gets_there_sooner():
    first, second = (flow_pipeline(timestep_spacing="trailing", second_order=on) for on in (False, True))
    assert error(gaussian.draws(first, 20_000, num_inference_steps=200)) < 0.07
    few = [error(gaussian.draws(pipeline, 20_000, num_inference_steps=12)) for pipeline in (first, second)]
    assert few[1] < 0.6 * few[0]


@pytest.mark.parametrize("second_order", [False, True])
def test_a_hand_written_loop_equals_the_pipeline_and_survives_a_white_start(second_order):
    pipeline = flow_pipeline(second_order=second_order)
    white = torch.randn(8000, 1, 4, 4)
    scheduler = pipeline.scheduler
    network = pipeline.unet.function
    expected = pipeline(latents=white, num_inference_steps=60, output_type="latent").images
    scheduler.set_timesteps(60)
    agree = torch.isclose(loop(scheduler, network, scheduler.noise.colorize(white)), expected, atol=1e-3)
    assert agree.float().mean() > 0.999
    assert error(loop(scheduler, network, white), gaussian.covariance_of(expected)) < 0.05


@pytest.mark.parametrize(
    "options", [{}, {"shift": 3.0, "use_karras_sigmas": True}, {"stochastic_sampling": True}, {"invert_sigmas": True}]
)
def test_white_weights_sample_as_with_the_stock_scheduler(options, caplog):
    stock = FlowMatchEulerDiscreteScheduler(**options)
    tokens = torch.randn(2, 5, 3)
    ours = FlickerFlowMatchScheduler.from_config(stock.config)
    assert "samples as the stock scheduler" in caplog.text and isinstance(ours, FlowMatchEulerDiscreteScheduler)
    results = []
    for scheduler in (stock, ours):
        scheduler.set_timesteps(7)
        noised = scheduler.scale_noise(tokens, scheduler.timesteps[[1, 4]], tokens.flip(0))
        results.append(loop(scheduler, lambda x, t: x.sin(), noised))
    assert torch.allclose(*results, atol=1e-5)


def test_a_stock_training_loop_converts_by_its_scheduler_line():
    scheduler = FlickerFlowMatchScheduler(predict_white_noise=True)
    (clean, white, output) = torch.randn(3, 2, 1, 4, 4)
    timesteps = torch.tensor([123.4, 1000.0])
    share = timesteps.view(2, 1, 1, 1) / 1000
    expected = (1 - share) * clean + share * scheduler.noise.colorize(white)
    assert torch.allclose(scheduler.scale_noise(clean, timesteps, white), expected, atol=1e-6)
    stock_loss = torch.nn.functional.mse_loss(output, white - clean)
    assert torch.allclose(scheduler.training_loss(output, clean, white, timesteps), stock_loss)


def test_the_loss_is_whitened():
    scheduler = FlickerFlowMatchScheduler()
    (clean, white, output) = torch.randn(3, 1, 1, 4, 4).double()
    residual = (output - scheduler.noise.colorize(white) + clean).flatten()
    expected = residual @ torch.linalg.solve(NOISE, residual) / 16
    assert torch.allclose(scheduler.training_loss(output, clean, white, torch.tensor([5.5])), expected)


def test_a_flow_is_saved_as_format_2_and_loads_either_way(tmp_path):
    pipeline = FlickerDDPMPipeline(small_unet(), FlickerFlowMatchScheduler(shift=2.0, second_order=True))
    pipeline.save_pretrained(tmp_path)
    assert '"_flicker_format_version": 2' in (tmp_path / "model_index.json").read_text()
    generic = diffusers.DiffusionPipeline.from_pretrained(tmp_path, trust_remote_code=True)
    for loaded in (FlickerDDPMPipeline.from_pretrained(tmp_path), generic):
        assert torch.equal(seeded(loaded), seeded(pipeline))


def test_schedulers_of_the_wrong_kind_are_refused():
    pipeline = flow_pipeline()
    config = pipeline.scheduler.config
    for scheduler, message in [
        (FlickerDDPMScheduler(), "trained by flow matching"),
        (FlowMatchEulerDiscreteScheduler(), "trained on colored noise"),
        (diffusers.DPMSolverMultistepScheduler.from_config(config), "second_order=True"),
    ]:
        pipeline.scheduler = scheduler
        with pytest.raises(ValueError, match=message):
            seeded(pipeline)
    with pytest.raises(ValueError, match="not a flow-matching config"):
        FlickerFlowMatchScheduler.from_config(diffusers.DDPMScheduler().config)
    with pytest.raises(ValueError, match="multistep"):
        FlickerFlowMatchScheduler.from_config(diffusers.UniPCMultistepScheduler(use_flow_sigmas=True).config)


@pytest.mark.parametrize("saved", [False, True])
def test_a_heun_config_warns_and_the_advice_beats_heun(saved, tmp_path):
    heun = diffusers.FlowMatchHeunDiscreteScheduler()
    if saved:
        heun.save_pretrained(tmp_path)
        heun = type(heun).from_pretrained(tmp_path)
    with pytest.warns(UserWarning, match="twice the steps"):
        ours = FlickerFlowMatchScheduler.from_config(heun.config, second_order=True)
    deviations = torch.logspace(-1.5, 0.5, 16).view(1, 1, 4, 4)

    def error(scheduler, steps):
        """On Gaussian data, the exact flow takes a start of ones to the deviations."""
        scheduler.set_timesteps(steps)
        sample = torch.ones_like(deviations)
        for timestep in scheduler.timesteps:
            sigma = timestep / 1000
            gain = (sigma - (1 - sigma) * deviations**2) / ((1 - sigma) ** 2 * deviations**2 + sigma**2)
            sample = scheduler.step(gain * sample, timestep, sample).prev_sample
        return (sample / deviations - 1).norm()

    assert error(ours, 20) < error(heun, 10)
