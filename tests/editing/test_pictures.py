"""Editing reads a picture as training does."""

import imagecodecs
import numpy as np
import pytest
import torch
from PIL import Image
from support.models import seeded, small_pipeline

from flicker_diffusers import FlickerFlowMatchScheduler
from flicker_diffusers.data import load_images

RNG = np.random.default_rng(0)
HOLE = np.triu(np.ones((8, 8), bool), 1)


def edited(image, mask=HOLE.astype("f4"), pipeline=None):  # noqa: B008
    return seeded(pipeline or small_pipeline(), 2, batch_size=1, image=image, mask_image=mask)[0]


@pytest.mark.parametrize(("channels", "dtype"), [(4, "u1"), (2, "u1"), (1, "u2"), (3, "u2"), (4, "u2")])
def test_the_kept_pixels_are_those_of_the_training_data(channels, dtype, tmp_path):
    values = RNG.integers(0, np.iinfo(dtype).max, (8, 8, channels), dtype, endpoint=True)
    file = tmp_path / "a.png"
    file.write_bytes(imagecodecs.png_encode(values))
    in_training = (load_images(tmp_path, 8).read([0])[0][0].expand(3, 8, 8) + 1) / 2
    for image in (file, Image.open(file)):
        is_whole = image is file or dtype == "u1" or channels == 1  # Pillow itself keeps 8 bits of deep color
        tolerance = 1e-4 if dtype == "u2" and is_whole else 1e-2
        torch.testing.assert_close(edited(image)[:, ~HOLE], in_training[:, ~HOLE], atol=tolerance, rtol=0)


@pytest.mark.parametrize(
    ("color", "alpha"),
    [(255, HOLE), (0, ~HOLE), (RNG.integers(0, 256, (8, 8)), ~HOLE), (255 * HOLE, True), (255 * HOLE, HOLE)],
    ids=["white strokes", "erased from black", "erased from a photo", "opaque", "strokes on clear black"],
)
def test_a_mask_in_the_alpha_channel(color, alpha):
    mask = Image.fromarray(np.stack(np.broadcast_arrays(color, 255 * alpha, HOLE)[:2], -1).astype("u1"))
    image = torch.rand(3, 8, 8)
    assert torch.equal(edited(image, mask), edited(image))


def test_inpainting_goes_on_without_gradients_under_layerwise_casting():
    pipeline = small_pipeline()
    pipeline.unet.enable_layerwise_casting(storage_dtype=torch.float8_e4m3fn, compute_dtype=torch.float32)
    with pytest.warns(UserWarning, match="inpainting_gradients=0"):
        assert edited(torch.rand(3, 8, 8), pipeline=pipeline).isfinite().all()


@pytest.mark.parametrize("options", [{"shift": 3.0}, {"use_dynamic_shifting": True}, {"use_karras_sigmas": True}])
def test_a_flows_own_timesteps_are_its_levels(options):
    scheduler = FlickerFlowMatchScheduler(**options)
    scheduler.set_timesteps(timesteps=[900.0, 500.0, 100.0], mu=1.0)
    torch.testing.assert_close(scheduler.sigmas, torch.tensor([0.9, 0.5, 0.1, 0.0]))


def test_no_grid_of_a_flow_holds_a_nan():
    scheduler = FlickerFlowMatchScheduler(shift_terminal=0.1)
    scheduler.set_timesteps(1)
    assert scheduler.sigmas.tolist() == [1, 0]
    with pytest.raises(ValueError, match="between 0 and 1"):
        scheduler.set_timesteps(sigmas=[1.0, float("nan")])
