import diffusers
import numpy as np
import pytest
import scipy.linalg
import torch
from PIL import Image
from support import gaussian
from support.models import seeded, small_pipeline

from flicker_diffusers import FlickerDDPMPipeline, FlickerDDPMScheduler, FlickerFlowMatchScheduler
from flicker_diffusers.cli import main

DATA = gaussian.data_covariance() / 2
NOISE = gaussian.kernel(0.2, 4, 4)
WHITE = torch.eye(16).double()
LONG = {"num_train_timesteps": 400, "beta_end": 0.03, "clip_sample": False, "second_order": True}
FLOW = {"timestep_spacing": "trailing", "second_order": True}
KINDS = {
    "colored": lambda: (FlickerDDPMScheduler(**LONG, predict_white_noise=True), NOISE),
    "white": lambda: (FlickerDDPMScheduler(**LONG, noise_eta=None), WHITE),
    "flow": lambda: (FlickerFlowMatchScheduler(**FLOW), NOISE),
    "white flow": lambda: (FlickerFlowMatchScheduler(**FLOW, noise_eta=None), WHITE),
}
CLEAN = (torch.linalg.cholesky(DATA) @ torch.randn(16, generator=torch.Generator().manual_seed(3)).double()).float()
IMAGE = CLEAN.view(1, 1, 4, 4) / 2 + 0.5
HOLE = torch.arange(16) % 4 >= 2


def ideal(kind, data=DATA):
    scheduler, noise = KINDS[kind]()
    return gaussian.ideal_pipeline(scheduler, data, noise)


def filling_errors(pipeline, data, **options):
    """Of the mean, in units of the conditional deviation, and of the covariance."""
    mask = HOLE.view(4, 4).float()
    filled = gaussian.draws(pipeline, 3000, image=IMAGE, mask_image=mask, num_inference_steps=50, **options).flatten(1)
    gain = data[HOLE][:, ~HOLE] @ torch.linalg.inv(data[~HOLE][:, ~HOLE])
    mean = gain @ CLEAN[~HOLE].double()
    covariance = data[HOLE][:, HOLE] - gain @ data[~HOLE][:, HOLE]
    assert torch.allclose(filled[:, ~HOLE], CLEAN[~HOLE], atol=1e-6)
    mean_error = ((filled[:, HOLE].mean(0) - mean) / covariance.diagonal().sqrt()).abs().max()
    return float(mean_error), gaussian.covariance_error(gaussian.covariance_of(filled[:, HOLE]), covariance)


@pytest.mark.parametrize("kind", KINDS)
def test_the_filling_has_the_conditional_mean_and_covariance(kind):
    mean, covariance = filling_errors(ideal(kind), DATA)
    assert mean < 0.1 and covariance < 0.17


def test_noise_with_the_datas_spectrum_needs_no_gradients():
    mean, covariance = filling_errors(ideal("colored", NOISE / 4), NOISE / 4, inpainting_gradients=0)
    assert mean < 0.07 and covariance < 0.15


@pytest.mark.parametrize("kind", KINDS)
def test_image_to_image_keeps_the_share_of_the_image_that_theory_says(kind):
    pipeline = ideal(kind)
    seen = []
    options = {"num_inference_steps": 100, "callback_on_step_end": lambda *arguments: seen.append(float(arguments[2]))}
    mean = gaussian.draws(pipeline, 4000, image=IMAGE, strength=0.4, **options).flatten(1).mean(0).double()
    level = pipeline.process.level(seen[0])
    noise = KINDS[kind]()[1]
    covariance = level.signal**2 * DATA + level.noise**2 * noise
    gain = level.signal * DATA @ torch.linalg.inv(covariance)
    if "flow" in kind:  # a deterministic run scales each joint eigenvector by the ratio of its deviations
        gain = torch.from_numpy(scipy.linalg.sqrtm(DATA @ torch.linalg.inv(covariance)).real)
    assert len(seen) == 40 and torch.allclose(mean, level.signal * gain @ CLEAN.double(), atol=0.025)


@pytest.mark.parametrize("solver", [None, "DDIM", "DPMSolverMultistep", "EulerDiscrete", "HeunDiscrete"])
def test_inverted_latents_are_white_and_lead_back(solver):
    pipeline = ideal("flow" if solver is None else "colored", DATA / 2)
    if solver:
        pipeline.scheduler = getattr(diffusers, f"{solver}Scheduler").from_config(pipeline.scheduler.config)
    images = ((torch.randn(3000, 16).double() @ torch.linalg.cholesky(DATA / 2).T).view(-1, 1, 4, 4) / 2 + 0.5).clamp(
        0, 1
    )
    latents = pipeline.invert(images, num_inference_steps=30)
    back = pipeline(latents=latents, num_inference_steps=30, output_type="pt").images
    assert (back - images).square().mean().sqrt() < 0.01
    assert gaussian.covariance_error(gaussian.covariance_of(latents), WHITE) < 0.5


def test_the_bundled_model_round_trips_through_its_measured_start_after_the_warnings_advice():
    pipeline = FlickerDDPMPipeline.from_bundled()
    image = seeded(pipeline, 10, batch_size=1, class_labels="ship")
    with pytest.warns(UserWarning, match="DDIMScheduler.from_config"):
        latents = pipeline.invert(image, 30, class_labels="ship")
    pipeline.scheduler = diffusers.DDIMScheduler.from_config(pipeline.scheduler.config)
    back = pipeline(latents=latents, num_inference_steps=30, class_labels="ship", output_type="pt").images
    assert (back - image).square().mean().sqrt() < 0.03


def test_every_form_of_input_gives_the_same_edit_and_keeps_the_known_pixels():
    pipeline = small_pipeline(("a", "b"))
    pixels = np.random.default_rng(0).integers(0, 256, (8, 8, 3), dtype=np.uint8)
    hole = np.arange(64).reshape(8, 8) < 20
    forms = [
        (Image.fromarray(pixels), Image.fromarray(hole).convert("RGB")),
        (pixels / 255, hole),
        ([pixels] * 2, [hole[..., None].astype("f4")] * 2),
        (torch.from_numpy(pixels).permute(2, 0, 1)[None] / 255, torch.from_numpy(hole)[None]),
    ]
    options = {"class_labels": ["a", "b"], "guidance_scale": 2, "output_type": "pil", "strength": 0.7}
    with torch.inference_mode():
        results = [np.array(seeded(pipeline, image=image, mask_image=mask, **options)) for image, mask in forms]
    assert all(np.abs(result.astype(int) - results[0]).max() <= 1 for result in results)
    assert (results[0][:, ~hole] == pixels[~hole]).all() and (results[0][:, hole] != pixels[hole]).any()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"image": torch.rand(3, 9, 8)}, "needs \\(3, 8, 8\\)"),
        ({"mask_image": torch.ones(4, 4)}, "`mask_image` has the size"),
        ({"mask_image": torch.zeros(8, 8)}, "nothing to repaint"),
        ({"image": torch.randn(3, 8, 8)}, "Scale them to"),
        ({"image": torch.rand(3, 3, 8, 8)}, "3 images for a batch of 2"),
        ({"strength": 0.1}, "none of the 3 steps"),
        ({"strength": 1.5}, "at most 1"),
        ({"image": None, "strength": 0.5}, "apply to an image"),
    ],
)
def test_bad_edits_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        seeded(small_pipeline(), **{"image": torch.rand(3, 8, 8)} | options)


def test_the_sample_command_inpaints(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    small_pipeline().save_pretrained("model")
    Image.new("RGB", (8, 8), "teal").save("photo.png")
    Image.fromarray(np.eye(8, dtype=bool)).save("hole.png")
    assert (
        main(
            [
                "sample",
                "model",
                *[
                    "--image",
                    "photo.png",
                    "--mask",
                    "hole.png",
                    "--steps",
                    "2",
                    "--num_images",
                    "1",
                    "--output_dir",
                    "out",
                ],
            ]
        )
        == 0
    )
    changed = (np.asarray(Image.open("out/00000.png")) != (0, 128, 128)).any(-1)
    assert np.array_equal(changed, np.eye(8, dtype=bool))
