"""The step with history, and what `step` does for loops that are not ours."""

import re

import diffusers
import pytest
import torch
from support import gaussian
from support.models import seeded, small_pipeline, small_unet

from flicker_diffusers import FlickerDDPMScheduler, FlickerFlowMatchScheduler

STOCK = diffusers.DDPMScheduler(clip_sample=False, timestep_spacing="trailing").config


def swapped(steps=8, **options):
    scheduler = FlickerDDPMScheduler.from_config(STOCK, **options)
    scheduler.set_timesteps(steps)
    return scheduler


def one_step(scheduler, timestep, sample):
    generator = torch.Generator().manual_seed(int(timestep))
    return scheduler.step(sample.roll(1, -1).tanh(), timestep, sample, generator=generator).prev_sample


def run(scheduler, sample, timesteps):
    for timestep in timesteps:
        sample = one_step(scheduler, timestep, sample)
    return sample


def test_without_color_it_is_the_stock_stochastic_dpm_solver():
    stock = diffusers.DPMSolverMultistepScheduler.from_config(STOCK, algorithm_type="sde-dpmsolver++")
    ours = swapped(20, noise_eta=None, second_order=True)
    start = torch.randn(2, 1, 4, 4)
    stock.set_timesteps(20)
    results = [run(scheduler, start, scheduler.timesteps) for scheduler in (ours, stock)]
    assert torch.allclose(*results, rtol=1e-3, atol=1e-2)


def test_a_run_that_starts_midway_or_reuses_the_scheduler_has_no_stale_history():
    used = swapped()
    start = torch.randn(2, 1, 4, 4)
    other = torch.randn(2, 1, 4, 4)
    grid = used.timesteps
    for stop, begin in [(8, 0), (3, 3), (3, 0), (5, 2)]:
        run(used, other, grid[:stop])
        assert torch.equal(run(used, start, grid[begin:]), run(swapped(), start, grid[begin:]))


def test_a_refiner_goes_on_from_its_base_with_one_first_order_step():
    base = swapped()
    refiner = swapped()
    start = torch.randn(2, 1, 4, 4)
    handed = run(base, start, base.timesteps[:4])
    first_order = one_step(swapped(second_order=False), base.timesteps[4], handed)
    assert torch.equal(one_step(refiner, base.timesteps[4], handed), first_order)
    assert not torch.allclose(one_step(base, base.timesteps[4], handed), first_order)


def test_interleaved_runs_and_edited_pixels_never_borrow_anothers_history():
    shared = swapped()
    plain = swapped(second_order=False)
    (a, b) = torch.randn(2, 2, 1, 8, 8)
    first, second = shared.timesteps[2:4]
    a = one_step(shared, first, a)
    b = one_step(shared, first, b)
    assert torch.equal(one_step(shared, second, a), one_step(plain, second, a))
    shared = swapped(noise_eta=None, second_order=True)
    plain = swapped(noise_eta=None)
    edited = one_step(shared, first, b)
    edited[..., :4] = 0.5
    same = one_step(shared, second, edited) == one_step(plain, second, edited)
    assert same[..., :4].all() and not same[..., 4:].any()


def test_the_second_order_brings_colored_weights_closer_to_gaussian_data():
    data = gaussian.data_covariance()
    noise = gaussian.kernel(0.2, 4, 4)
    errors = []
    for second_order in (None, True):
        scheduler = FlickerDDPMScheduler(400, beta_end=0.03, clip_sample=False, second_order=second_order)
        samples = gaussian.draws(gaussian.ideal_pipeline(scheduler, data, noise), 20_000, num_inference_steps=20)
        errors.append(gaussian.covariance_error(gaussian.covariance_of(samples), data))
    assert errors[1] < 0.5 * errors[0]


def test_our_pipeline_and_a_stock_one_take_the_same_steps():
    ours = small_pipeline(trained_noise="white")
    assert torch.allclose(seeded(ours, 6), seeded(diffusers.DDPMPipeline(ours.unet, ours.scheduler), 6), atol=1e-5)


@pytest.mark.parametrize("cls", [FlickerDDPMScheduler, FlickerFlowMatchScheduler])
def test_each_image_can_have_its_own_timestep(cls):
    scheduler = cls()
    (output, sample) = torch.randn(2, 3, 1, 4, 4)
    scheduler.set_timesteps(10)
    timesteps = scheduler.timesteps[[4, 9, 4]]

    def step(rows):
        generators = [torch.Generator().manual_seed(row) for row in rows]
        return scheduler.step(output[rows], timesteps[rows], sample[rows], generator=generators).prev_sample

    assert torch.allclose(step([0, 1, 2]), torch.cat([step([row]) for row in range(3)]), atol=1e-5)


def test_previous_timestep_answers_in_kind():
    scheduler = swapped(4)
    assert scheduler.previous_timestep(999) == 749 and isinstance(scheduler.previous_timestep(999), int)
    assert torch.equal(scheduler.previous_timestep(torch.tensor([749, 249])), torch.tensor([499, -1]))
    assert scheduler.previous_timestep(torch.tensor(749)).shape == ()


@pytest.mark.parametrize("fault", [torch.nan, torch.inf])
@pytest.mark.parametrize("options", [{}, {"trained_noise": "white"}, {"noise_eta": None}])
def test_a_stock_pipeline_raises_on_non_finite_values_even_where_clipping_hides_them(fault, options):
    unet = small_unet()
    unet.conv_out.bias.data[0] = fault
    with pytest.raises(FloatingPointError, match="timestep 149"):
        seeded(diffusers.DDPMPipeline(unet, FlickerDDPMScheduler(**options)))


@pytest.mark.parametrize("options", [{}, {"variance_type": "learned_range"}, {"prediction_type": "v_prediction"}])
def test_the_swaps_advice_on_training_works_to_the_letter(options, caplog):
    config = diffusers.DDPMScheduler(**options).config
    FlickerDDPMScheduler.from_config(config)
    advised = eval("dict(" + re.search("pass (.*) to from_config", caplog.text)[1] + ")")
    scheduler = FlickerDDPMScheduler.from_config(config, **advised)
    (clean, white) = torch.randn(2, 1, 1, 4, 4)
    t = torch.tensor([300])
    target = scheduler.get_velocity(clean, white, t) if "training_loss" in caplog.text else white
    found = scheduler.step(target, t, scheduler.add_noise(clean / 9, white, t)) if not options else None
    assert scheduler.process.noise is not None and scheduler.training_loss(target, clean, white, t) < 1e-8
    assert found is None or torch.allclose(found.pred_original_sample, clean / 9, atol=1e-4)


def test_the_swap_stops_extrapolating_where_the_noise_is_faint():
    schedulers = [swapped(150), swapped(150, second_order=False)]
    start = torch.randn(2, 1, 4, 4)
    grid = schedulers[0].timesteps
    assert torch.equal(*(run(scheduler, start, grid[-4:]) for scheduler in schedulers))
    assert not torch.equal(*(run(scheduler, start, grid[-8:]) for scheduler in schedulers))
