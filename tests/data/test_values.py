"""Channels and values: an ordinary file gives the right tensor, and a guess names the flag that overrides it."""

import numpy as np
import pytest
import tifffile
from PIL import Image

from flicker_diffusers.data import DataSettings, load_images

RAMP = np.tile(np.linspace(0, 1, 16), (6, 16, 1))


def load(path, split="train", **options):
    dataset = load_images(DataSettings(dataset_name=str(path), **options), split=split)
    return (dataset.read(range(len(dataset)))[0].double().numpy() + 1) / 2, " ".join(dataset.notes)


@pytest.fixture
def array(tmp_path):
    return lambda values, **options: np.save(tmp_path / "a.npy", values) or load(tmp_path / "a.npy", **options)


@pytest.mark.parametrize("channels", [2, 4, 5, 13, 300])
@pytest.mark.parametrize("last", [False, True])
def test_any_number_of_channels_is_unchanged(array, channels, last):
    bands = np.random.default_rng(0).random((3, channels, 8, 8))
    assert np.allclose(array(bands.transpose(0, 2, 3, 1) if last else bands)[0], bands, atol=1e-4)


def test_only_8_bit_rgba_is_laid_over_white_and_a_flag_keeps_it(array, tmp_path):
    rgba = np.full((2, 8, 8, 4), (0, 0, 255, 51), np.uint8)
    values, said = array(rgba)
    assert np.allclose(values[0, :, 0, 0], [0.8, 0.8, 1]) and "--keep_alpha" in said
    assert np.allclose(array(rgba, keep_alpha=True)[0][0, :, 0, 0], [0, 0, 1, 0.2], atol=1e-6)
    (tmp_path / "mixed").mkdir()
    for name, image in {
        "a": Image.fromarray(rgba[0]),
        "b": Image.new("LA", (8, 8), (51, 102)),
        "c": Image.new("RGB", (8, 8)),
    }.items():
        image.save(tmp_path / "mixed" / f"{name}.png")
    corners = load(tmp_path / "mixed", keep_alpha=True)[0][..., 0, 0]
    assert np.allclose(corners, [[0, 0, 1, 0.2], [0.2, 0.2, 0.2, 0.4], [0, 0, 0, 1]], atol=1e-6)


def test_ambiguous_axes_need_the_layout_flag(array):
    cubes = np.random.default_rng(0).random((2, 8, 8, 8))
    with pytest.raises(ValueError, match=r"ambiguous.*--layout"):
        array(cubes)
    assert array(cubes, layout="NDHW")[0].shape == (2, 1, 8, 8, 8)
    assert np.allclose(array(cubes, layout="nhwc")[0], cubes.transpose(0, 3, 1, 2), atol=1e-4)
    assert array(cubes[..., :2, 0], layout="NLC")[0].shape == (2, 2, 8)
    with pytest.raises(ValueError, match="does not fit"):
        array(cubes, layout="NHW")


@pytest.mark.parametrize(
    ("dtype", "low", "high"),
    [
        ("u2", 0, 1023),
        ("u2", 0, 4095),
        ("i2", 0, 4095),
        ("u2", 0, 255),
        ("i1", -128, 127),
        ("i2", -1024, 3071),
        ("u4", 0, 2**32 - 1),
        ("i8", -(10**9), 10**9),
    ],
)
def test_integers_of_any_depth_fill_the_range_and_the_guess_is_announced(array, dtype, low, high):
    values, said = array(np.rint(low + RAMP * (high - low)).astype(dtype))
    assert np.allclose(values[:, 0], RAMP, atol=3e-3) and "--value_range" in said


@pytest.mark.parametrize("dtype", ["u1", "?", "i8", "f4"])
def test_a_mask_is_black_and_white(array, dtype):
    assert np.array_equal(array((RAMP > 0.5).astype(dtype))[0][:, 0], RAMP > 0.5)


@pytest.mark.parametrize(("scale", "stray"), [(1, -0.01), (1, 1.02), (1, 300), (255, -3), (255, 1e6)])
def test_a_few_outliers_are_clipped_and_do_not_change_the_scale(array, scale, stray):
    values = RAMP * scale
    values[-1, 0, :2] = stray
    found, said = array(values)
    assert np.allclose(found[0, 0], RAMP[0], atol=1e-4) and "clipped" in said


def test_ordinary_scales_are_read_without_a_word(array):
    for values in (RAMP, 2 * RAMP - 1, 255 * RAMP, (255 * RAMP).astype("u1"), (65535 * RAMP).astype("u2")):
        assert array(values)[1] == ""


def test_physical_units_need_a_range_which_all_splits_share(array, tmp_path):
    kelvin = 250 + 60 * RAMP
    with pytest.raises(ValueError, match=r"250 to 310.*--value_range auto"):
        array(kelvin)
    assert np.allclose(array(kelvin, value_range=(190, 310))[0][:, 0], 0.5 + RAMP / 2, atol=1e-4)
    assert "--value_range" in array(10 + 30 * RAMP)[1]
    kelvin[0, 0, 1] = -9999
    both = np.stack([kelvin, RAMP / 100], axis=1)
    np.savez(tmp_path / "a.npz", x_train=both, x_test=both[1:, ..., :8].repeat(2, -1))
    settings = DataSettings(dataset_name=str(tmp_path / "a.npz"), value_range="auto")
    for split in ("train", "test"):
        assert load_images(settings, split=split).value_range == pytest.approx((250, 310, 0, 0.01))


@pytest.mark.parametrize("bad", [(1, 1), (3, 2), (1,), (0, float("nan")), "wide", (0, 1, 0, 1)])
def test_an_unusable_range_is_named(array, bad):
    with pytest.raises(ValueError, match="--value_range"):
        array(RAMP, value_range=bad)


def test_missing_values_are_skipped_and_named(tmp_path):
    tifffile.imwrite(tmp_path / "good.tif", RAMP[0])
    tifffile.imwrite(tmp_path / "holes.tif", np.where(RAMP[0] > 0.5, np.nan, 0))
    assert ["holes.tif" in entry and "NaN" in entry for entry in load_images(tmp_path).skipped] == [True]


@pytest.mark.parametrize(
    "option", [{"frames": "first"}, {"sample_rate": 8000}, {"label_column": "y"}, {"dataset_config_name": "small"}]
)
def test_a_flag_that_cannot_apply_is_refused(array, option):
    with pytest.raises(ValueError, match=f"--{next(iter(option))}"):
        array(RAMP, **option)
