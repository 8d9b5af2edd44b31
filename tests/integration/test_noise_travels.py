"""The noise belongs to the network: every way to reach those weights must sample as the hooked pipeline does."""

import copy
import pickle
import threading
from concurrent.futures import ThreadPoolExecutor

import diffusers
import pytest
import torch
from support import stock
from support.hub import TOKEN
from support.models import seeded, small_pipeline

from flicker_diffusers import (
    ColoredNoiseGenerator,
    FlickerDDPMPipeline,
    FlickerDDPMScheduler,
    apply_colored_noise,
)
from flicker_diffusers.integration import Caller, layout_of

NOISE = ColoredNoiseGenerator(strength=0.6)
NO_TEXT = {"text_encoder": None, "tokenizer": None}


def hooked(builder=stock.stable_diffusion, noise=NOISE, **options):
    pipeline, call = stock.build(builder, **options)
    apply_colored_noise(pipeline, noise)
    return pipeline, call


def quiet(pipeline):
    pipeline.set_progress_bar_config(disable=True)
    return pipeline


@pytest.mark.parametrize(
    ("builder", "cls"),
    [(stock.stable_diffusion, diffusers.StableDiffusionImg2ImgPipeline), (stock.flux, diffusers.FluxImg2ImgPipeline)],
)
def test_an_editor_from_the_same_parts_has_it_in_its_first_call(builder, cls):
    direct, call = hooked(builder, cls=cls)
    call |= {"image": torch.rand(4, 3, 8, 8), "strength": 0.8}
    editor = quiet(cls.from_pipe(hooked(builder)[0]))
    torch.testing.assert_close(stock.run(editor, call, 4), stock.run(direct, call, 4))


@pytest.mark.parametrize("builder", [stock.stable_diffusion, stock.sdxl, stock.flux, stock.dit, stock.ddpm])
def test_a_new_pipeline_with_a_new_scheduler_has_it_too(builder):
    direct, call = hooked(builder)
    other, _ = stock.build(builder)
    setattr(other, "unet" if hasattr(other, "unet") else "transformer", stock.denoiser(direct))
    if builder is stock.flux:
        call["latents"] = torch.randn(4, 16, 16)
    given = copy.deepcopy(call)
    torch.testing.assert_close(stock.run(other, call, 3), stock.run(direct, call, 3), atol=1e-3, rtol=1e-4)
    assert builder is not stock.flux or torch.equal(call["latents"], given["latents"])


@pytest.mark.parametrize("strength", [0.8, 1.0])
@pytest.mark.parametrize(
    ("builder", "cls"),
    [
        (stock.stable_diffusion, diffusers.StableDiffusionImg2ImgPipeline),
        (stock.stable_diffusion, diffusers.StableDiffusionInpaintPipeline),
        (stock.flux, diffusers.FluxImg2ImgPipeline),
    ],
)
def test_an_editor_with_a_new_scheduler_is_met_as_it_encodes_its_image(builder, cls, strength):
    direct, call = hooked(builder, cls=cls)
    call |= {"image": torch.rand(4, 3, 8, 8), "strength": strength}
    if cls is diffusers.StableDiffusionInpaintPipeline:
        call["mask_image"] = torch.rand(4, 1, 8, 8).round()
    editor = quiet(cls.from_pipe(hooked(builder)[0], scheduler=stock.build(builder)[0].scheduler))
    torch.testing.assert_close(stock.run(editor, call, 4), stock.run(direct, call, 4), atol=1e-3, rtol=1e-4)


def test_an_editor_of_latents_is_met_as_it_encodes_its_prompt_and_removing_leaves_no_hook(tmp_path):
    stock.save_with_text(stock.stable_diffusion, tmp_path)
    cls = diffusers.StableDiffusionImg2ImgPipeline
    direct, source = (quiet(cls.from_pretrained(tmp_path)) for _ in range(2))
    scheduler = copy.deepcopy(source.scheduler)
    call = {"prompt": "a", "image": torch.randn(1, 4, 8, 8), "strength": 0.8, "output_type": "latent"}
    with apply_colored_noise(direct, NOISE), apply_colored_noise(source, NOISE):
        editor = quiet(cls.from_pipe(source, scheduler=scheduler))
        torch.testing.assert_close(stock.run(editor, call, 4), stock.run(direct, call, 4))
    assert not source.text_encoder._forward_pre_hooks and not source.vae.encoder._forward_pre_hooks


def test_an_edit_that_was_noised_before_we_were_asked_stops_once():
    direct, call = hooked(cls=diffusers.StableDiffusionImg2ImgPipeline)
    call |= {"image": torch.rand(4, 3, 8, 8), "strength": 0.8}
    other, _ = stock.build(stock.stable_diffusion, cls=diffusers.StableDiffusionImg2ImgPipeline)
    other.unet = direct.unet
    with pytest.raises(ValueError, match="call it again"):
        stock.run(other, call, 4)
    torch.testing.assert_close(stock.run(other, call, 4), stock.run(direct, call, 4))


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda pipeline: pickle.loads(pickle.dumps(pipeline))])
def test_a_copy_has_it(duplicate):
    pipeline, call = hooked()
    assert torch.equal(stock.run(duplicate(pipeline), call, 3), stock.run(pipeline, call, 3))


def test_it_is_saved_loaded_saved_again_and_pushed(tmp_path, hub):
    pipeline, call = hooked(noise=NOISE.with_measured_start(torch.randn(8, 4, 8, 8) + 3))
    pipeline.save_pretrained(tmp_path / "once")
    loaded = diffusers.DiffusionPipeline.from_pretrained(tmp_path / "once", trust_remote_code=True, **NO_TEXT)
    loaded.push_to_hub("me/colored", token=TOKEN)
    loaded = quiet(diffusers.DiffusionPipeline.from_pretrained("me/colored", trust_remote_code=True, **NO_TEXT))
    for one in (pipeline, loaded):
        one.scheduler = diffusers.EulerAncestralDiscreteScheduler(**stock.BETAS)
    torch.testing.assert_close(stock.run(loaded, call, 3), stock.run(pipeline, call, 3), atol=1e-3, rtol=0)


def test_after_its_removal_the_saved_pipeline_is_a_stock_one(tmp_path):
    pipeline, call = stock.build(stock.stable_diffusion)
    expected = stock.run(pipeline, call, 3)
    with apply_colored_noise(pipeline, NOISE):
        pipeline.save_pretrained(tmp_path / "colored")
    pipeline.save_pretrained(tmp_path / "white")
    loaded = quiet(diffusers.DiffusionPipeline.from_pretrained(tmp_path / "white", **NO_TEXT))
    assert torch.equal(stock.run(loaded, call, 3), expected)


def test_two_threads_get_what_each_would_alone():
    pipeline, call = hooked()
    pipeline.scheduler = diffusers.DDPMScheduler(**stock.BETAS)
    expected = [stock.run(pipeline, call, 3, seed) for seed in (0, 1)]
    barrier = threading.Barrier(2, timeout=60)

    def in_step(seed):
        return stock.run(pipeline, call, 3, seed, callback_on_step_end=lambda *_: {"place": barrier.wait()})

    with ThreadPoolExecutor(2) as pool:
        assert all(map(torch.equal, pool.map(in_step, (0, 1)), expected))


@pytest.mark.parametrize("white_output", [False, True])
def test_our_saved_weights_get_their_noise_under_a_stock_solver_in_a_stock_pipeline(white_output, tmp_path):
    schedule = {"num_train_timesteps": 1000, "beta_end": 0.02, "prediction_type": "epsilon"}
    small_pipeline(predict_white_noise=white_output, clip_sample=False, **schedule).save_pretrained(tmp_path)
    ours = quiet(FlickerDDPMPipeline.from_pretrained(tmp_path))
    theirs = quiet(diffusers.DDPMPipeline(ours.unet, diffusers.DPMSolverMultistepScheduler(**schedule)))
    ours.scheduler = diffusers.DPMSolverMultistepScheduler.from_config(
        ours.scheduler.config, timestep_spacing="linspace"
    )
    torch.testing.assert_close(seeded(theirs, 4), seeded(ours, 4), atol=1e-2, rtol=0)


def test_a_measured_start_applies_in_our_pipeline_until_it_is_removed():
    pipeline = small_pipeline()
    before = seeded(pipeline)
    inputs = []
    pipeline.unet.register_forward_pre_hook(lambda _, given: inputs.append(given[0]))
    with apply_colored_noise(pipeline, pipeline.scheduler.noise.with_measured_start(torch.randn(9, 3, 8, 8) / 9 + 2)):
        seeded(pipeline, 1, batch_size=400)
    assert inputs[0].mean() == pytest.approx(2 * pipeline.process.level(149).signal, abs=0.1)
    assert torch.equal(seeded(pipeline), before)


def test_inpainting_keeps_the_second_order():
    def painted(second_order, noise=None):
        pipeline, call = stock.build(stock.stable_diffusion, cls=diffusers.StableDiffusionInpaintPipeline)
        config = pipeline.scheduler.config
        pipeline.scheduler = FlickerDDPMScheduler.from_config(config, noise_eta=None, second_order=second_order)
        if noise:
            apply_colored_noise(pipeline, noise)
        return stock.run(pipeline, call, 8, image=torch.rand(4, 3, 8, 8), mask_image=torch.ones(1, 1, 8, 8).tril())

    found = painted(True, ColoredNoiseGenerator(strength=1e-4))
    assert (found - painted(True)).std() < 0.25 * (found - painted(False)).std()


@pytest.mark.parametrize(
    ("family", "parts", "arguments", "shape", "arranged"),
    [
        ("Kandinsky5T2IPipeline", {}, {}, (1, 8, 12, 16), (16, 1, 8, 12)),
        ("CogVideoXPipeline", {}, {}, (3, 16, 8, 12), (16, 3, 8, 12)),
        ("Flux2Pipeline", {"vae_scale_factor": 8}, {"height": 64, "width": 96}, (24, 128), (32, 8, 12)),
        (
            "LTXPipeline",
            {"vae_spatial_compression_ratio": 32},
            {"height": 64, "width": 96, "num_frames": 9},
            (12, 128),
            (128, 2, 2, 3),
        ),
    ],
)
def test_each_familys_latents_are_laid_out_along_their_real_axes(family, parts, arguments, shape, arranged):
    pipeline = type(family, (), {"transformer": torch.nn.Identity(), **parts})()
    layout = layout_of(Caller(pipeline, arguments), shape)
    latents = torch.randn(2, *shape)
    assert layout.arranged_shape == arranged and torch.equal(layout.restore(layout.arrange(latents)), latents)
