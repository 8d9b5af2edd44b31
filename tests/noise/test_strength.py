"""Mild color and offset noise, against their dense covariances."""

import math

import pytest
import torch
from support.gaussian import covariance_error, covariance_of, kernel

from flicker_diffusers import ColoredNoiseGenerator, FlickerDDPMScheduler, FlickerFlowMatchScheduler
from flicker_diffusers.noise import dct

SIZES = [(9,), (5, 6), (3, 140), (3, 4, 5)]


def assert_covariance(noise, size, expected):
    count = math.prod(size)
    basis = torch.eye(count).double().view(count, *size)
    factor = noise.colorize(basis).flatten(1).T
    torch.testing.assert_close(factor @ factor.T, expected, atol=1e-8, rtol=0)
    torch.testing.assert_close(noise.whiten(noise.colorize(basis)), basis, atol=1e-8, rtol=0)
    modes = dct(basis, len(size)).flatten(1)
    torch.testing.assert_close(noise.mode_variances(*size).flatten(), (modes.T @ expected @ modes).diag())


@pytest.mark.parametrize("size", SIZES)
@pytest.mark.parametrize("method", ["fft", "cholesky"])
@pytest.mark.parametrize("strength", [0.0, 0.01, 0.2])
def test_a_strength_blends_the_kernel_with_white_noise(size, method, strength):
    noise = ColoredNoiseGenerator(method=method, ndim=len(size), strength=strength)
    assert_covariance(
        noise, size, (1 - strength) * torch.eye(math.prod(size)).double() + strength * kernel(0.2, *size)
    )


@pytest.mark.parametrize("size", SIZES)
def test_offset_noise_adds_one_number_to_each_channel(size):
    noise = ColoredNoiseGenerator.from_offset(0.3, ndim=len(size))
    assert_covariance(noise, size, torch.eye(math.prod(size)).double() + 0.09)


def test_quick_draws_have_the_blended_covariance():
    draws = ColoredNoiseGenerator(ndim=1, strength=0.3).sample((40_000, 12), torch.Generator().manual_seed(0))
    assert covariance_error(covariance_of(draws), 0.7 * torch.eye(12) + 0.3 * kernel(0.2, 12)) < 0.05


@pytest.mark.parametrize("cls", [FlickerDDPMScheduler, FlickerFlowMatchScheduler])
def test_a_scheduler_saves_its_strength_in_a_format_that_older_readers_refuse(cls, tmp_path):
    cls(noise_strength=0.2).save_pretrained(tmp_path)
    loaded = cls.from_pretrained(tmp_path)
    assert loaded.noise.config.strength == 0.2 and loaded.config["_flicker_format_version"] == 4


@pytest.mark.parametrize("options", [{"strength": 1.5}, {"strength": math.nan}, {"strength": "a"}, {"offset": 0.1}])
def test_a_bad_blend_is_named(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        ColoredNoiseGenerator(**options)
