import inspect
import itertools

import pytest
import torch
from diffusers import DDPMPipeline, DDPMScheduler
from support import gaussian
from support.models import as_tensor

from flicker_diffusers import FlickerDDPMScheduler

DATA = gaussian.data_covariance()
NOISE = gaussian.kernel(0.2, 4, 4)
STOCK_OPTIONS = [
    *({"beta_schedule": name} for name in ("linear", "scaled_linear", "squaredcos_cap_v2", "sigmoid", "laplace")),
    *({"variance_type": name} for name in ("fixed_small_log", "fixed_large", "learned", "learned_range")),
    *({"prediction_type": name, "clip_sample": False} for name in ("epsilon", "sample", "v_prediction")),
    *({"timestep_spacing": name} for name in ("linspace", "trailing")),
    {"thresholding": True, "sample_max_value": 2.0},
    {"steps_offset": 1, "clip_sample_range": 0.5},
    {"rescale_betas_zero_snr": True, "prediction_type": "v_prediction", "timestep_spacing": "trailing"},
]


def run_steps(scheduler, channels=2):
    data = torch.Generator().manual_seed(0)
    generator = torch.Generator().manual_seed(1)
    sample = torch.randn(2, 2, 4, 4, generator=data)
    for timestep in scheduler.timesteps:
        sample = scheduler.step(torch.rand(2, channels, 4, 4, generator=data), timestep, sample, generator).prev_sample
    return sample


@pytest.mark.parametrize("options", STOCK_OPTIONS, ids=str)
def test_white_noise_matches_the_stock_scheduler(options):
    if options.get("beta_schedule") == "laplace" and "laplace" not in inspect.getsource(DDPMScheduler):
        pytest.skip("This diffusers has no such schedule.")
    stock = DDPMScheduler(num_train_timesteps=100, **options)
    ours = FlickerDDPMScheduler.from_config(stock.config, noise_eta=None)
    for scheduler in (stock, ours):
        scheduler.set_timesteps(10)
    assert torch.equal(ours.timesteps, stock.timesteps)
    channels = 4 if options.get("variance_type", "").startswith("learned") else 2
    assert torch.allclose(run_steps(ours, channels), run_steps(stock, channels), atol=1e-4)


@pytest.mark.parametrize(
    ("spacing", "total"), list(itertools.product(["leading", "trailing", "linspace"], [150, 1000]))
)
def test_every_step_count_gives_that_many_steps_from_near_the_end(spacing, total):
    scheduler = FlickerDDPMScheduler(total, timestep_spacing=spacing, steps_offset=1)
    for count in range(1, total + 1):
        scheduler.set_timesteps(count)
        grid = scheduler.timesteps
        assert len(grid) == count and (grid.diff() < 0).all() and grid[-1] >= 0
        assert total - total / count - 1 <= grid[0] < total


def test_the_last_step_adds_no_noise_and_the_log_variance_is_finite():
    results = []
    for variance_type in ("fixed_large", "fixed_large_log"):
        scheduler = FlickerDDPMScheduler(noise_eta=None, variance_type=variance_type)
        scheduler.set_timesteps(timesteps=[149, 90, 30])
        results.append(run_steps(scheduler))
        last = scheduler.step(torch.randn(1, 1, 4, 4), 30, torch.randn(1, 1, 4, 4))
        assert torch.equal(last.prev_sample, last.pred_original_sample)
    assert torch.equal(*results)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"variance_type": "fixed_large"},
        {"prediction_type": "sample"},
        {"prediction_type": "v_prediction"},
        {"predict_white_noise": True},
        {"noise_method": "cholesky"},
    ],
    ids=str,
)
def test_output_covariance_matches_the_closed_form(options):
    scheduler = FlickerDDPMScheduler(clip_sample=False, **options)
    samples = gaussian.draws(gaussian.ideal_pipeline(scheduler, DATA, NOISE), 30_000, num_inference_steps=10)
    expected = gaussian.ancestral_covariance(scheduler, scheduler.timesteps, DATA, NOISE, "variance_type" in options)
    assert gaussian.covariance_error(gaussian.covariance_of(samples), expected) < 0.06


def test_clipping_is_done_on_pixels():
    scheduler = FlickerDDPMScheduler(predict_white_noise=True)
    (output, sample) = torch.randn(2, 1, 1, 4, 4)
    level = scheduler.alphas_cumprod[90]
    expected = ((sample - (1 - level).sqrt() * scheduler.noise.colorize(output)) / level.sqrt()).clamp(-1, 1)
    assert torch.allclose(scheduler.step(output, 90, sample).pred_original_sample, expected, atol=1e-5)


def test_the_stock_pipeline_and_its_default_steps_give_the_same_distribution():
    scheduler = FlickerDDPMScheduler(clip_sample=False)
    data = DATA / 8  # small enough to escape the final clamp
    stock = gaussian.ideal_pipeline(scheduler, data, NOISE, cls=DDPMPipeline)
    with pytest.warns(UserWarning, match="1000 is more than the 150.*Running 150"):
        samples = as_tensor(stock(8000, output_type="pt").images) * 2 - 1
    expected = gaussian.ancestral_covariance(scheduler, range(149, -1, -1), data, NOISE)
    assert gaussian.covariance_error(gaussian.covariance_of(samples), expected) < 0.11


def test_only_a_white_start_is_replaced_and_no_state_is_kept():
    scheduler = FlickerDDPMScheduler()
    white = torch.randn(40, 3, 8, 8)
    noised = scheduler.add_noise(torch.rand_like(white) * 2 - 1, white, torch.tensor(149))
    starts = torch.cat([white, scheduler.noise.colorize(white), noised])
    for _ in range(2):
        result = scheduler.step(torch.zeros_like(starts), 149, starts).prev_sample
        replaced = (result - scheduler.noise.colorize(starts)).flatten(1).abs().amax(1) < 1e-4
        assert replaced.tolist() == [True] * 40 + [False] * 80


def test_one_step_from_a_white_start_is_an_error():
    scheduler = FlickerDDPMScheduler()
    scheduler.set_timesteps(1)
    with pytest.raises(ValueError, match="FlickerDDPMPipeline"):
        run_steps(scheduler)


def test_bad_timesteps_are_named():
    scheduler = FlickerDDPMScheduler()
    x = torch.randn(1, 1, 4, 4)
    scheduler.set_timesteps(10)
    with pytest.raises(ValueError, match="148 is not on this scheduler's grid"):
        scheduler.step(x, 148, x)
    for timesteps, message in [([3, 7], "descending"), ([150], "150 is off"), ([], "empty")]:
        with pytest.raises(ValueError, match=message):
            scheduler.set_timesteps(timesteps=timesteps)
    with pytest.raises(ValueError, match="at least 1, but got 0"):
        scheduler.set_timesteps(0)


def test_noise_prediction_without_signal_is_refused():
    with pytest.raises(ValueError, match="v_prediction"):
        run_steps(FlickerDDPMScheduler(rescale_betas_zero_snr=True, clip_sample=False))


@pytest.mark.parametrize("options", [{}, {"trained_noise": "white"}])
def test_a_step_reads_nothing_back_from_the_device(options):
    scheduler = FlickerDDPMScheduler(**options)
    x = torch.empty(2, 3, 8, 8, device="meta")  # reading one raises
    for timestep in (149, 20):
        assert scheduler.step(x, timestep, x).prev_sample.shape == x.shape
