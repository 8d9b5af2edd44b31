import copy
import pickle

import pytest
import scipy.fft
import torch
from support.gaussian import covariance_of, kernel

from flicker_diffusers import ColoredNoiseGenerator
from flicker_diffusers.noise import Kernel, _cache, _dct, _factors

METHODS = ["fft", "cholesky"]
CPU = torch.device("cpu")


def matrix_of(function, height, width):
    return function(torch.eye(height * width).view(-1, height, width)).flatten(1).T.double()


def dct_basis(height, width):
    return torch.kron(
        *(
            torch.from_numpy(scipy.fft.dct(torch.eye(n).double().numpy(), axis=0, norm="ortho"))
            for n in (height, width)
        )
    )


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("eta", [0.01, 0.2, 3.0])
@pytest.mark.parametrize("size", [(1, 1), (1, 9), (7, 1), (5, 8), (9, 7), (32, 32), (2, 259)])
def test_factor_has_the_papers_covariance_and_an_exact_inverse(method, eta, size):
    noise = ColoredNoiseGenerator(eta, method)
    factor = matrix_of(noise.colorize, *size)
    assert (factor @ factor.T - kernel(eta, *size)).abs().max() < 1e-4
    white = torch.randn(2, 5, *size)
    assert (noise.whiten(noise.colorize(white)) - white).abs().max() < 1e-4


@pytest.mark.parametrize("cls", [_factors.BlockFactor, _factors.ChebyshevFactor])
@pytest.mark.parametrize("size", [(6, 6), (5, 12)])
def test_both_fast_paths_apply_the_factor_that_the_format_defines(cls, size):
    basis = dct_basis(*size)
    modal = basis @ kernel(0.2, *size) @ basis.T
    scale = modal.diagonal().sqrt()
    values, vectors = torch.linalg.eigh(modal / scale / scale[:, None])
    expected = basis.T @ (scale[:, None] * (vectors * values.sqrt()) @ vectors.T) @ basis
    factor = cls(Kernel(0.2), size, CPU, torch.float32)
    for inverse, matrix in enumerate([expected, expected.inverse()]):
        assert torch.allclose(matrix_of(lambda x, i=inverse: factor.apply(x, i, False), *size), matrix, atol=2e-5)
        assert torch.allclose(matrix_of(lambda x, i=inverse: factor.apply(x, i, True), *size), matrix.T, atol=2e-5)
    assert torch.allclose(ColoredNoiseGenerator().mode_variances(*size).flatten(), modal.diagonal())


def test_a_megapixel_grid_is_exact():
    noise = ColoredNoiseGenerator()
    impulse = torch.zeros(1, 1024, 1024)
    impulse[0, 100, 900] = 1
    row_of_factor = _cache.apply_factor(impulse, noise._key, False, True)
    distance = (torch.arange(1024)[:, None] - 100).abs() + (torch.arange(1024) - 900).abs()
    assert (noise.colorize(row_of_factor) - (distance + 1) ** -0.2).abs().max() < 1e-4
    white = torch.randn(1024, 1024)
    assert (noise.whiten(noise.colorize(white)) - white).abs().max() < 1e-4


@pytest.mark.parametrize("size", [(3, 4), (300, 2), (1, 257)])
def test_dct_matches_scipy(size):
    x = torch.randn(2, *size, dtype=torch.float64)
    assert torch.allclose(_dct.dct(x, 2), torch.from_numpy(scipy.fft.dctn(x.numpy(), axes=(1, 2), norm="ortho")))
    assert torch.allclose(_dct.idct(_dct.dct(x, 2), 2), x)


@pytest.mark.parametrize("size", [(2, 130), (131, 1)])
def test_the_circulant_draw_has_exactly_the_covariance(size, monkeypatch):
    # With the identity in place of random numbers, the "batch" is the draw's own matrix.
    monkeypatch.setattr(
        "flicker_diffusers.noise.generator.white_noise", lambda shape, *_: torch.eye(shape[0]).view(shape)
    )
    rows = ColoredNoiseGenerator().sample((4 * size[0] * (size[1] + 1), *size)).flatten(1).double()
    assert (rows.T @ rows - kernel(0.2, *size)).abs().max() < 1e-5


def test_small_draws_have_the_covariance():
    assert (covariance_of(ColoredNoiseGenerator(0.5).sample((40_000, 3, 4))) - kernel(0.5, 3, 4)).abs().max() < 0.03


@pytest.mark.parametrize("size", [(8, 8), (70, 70)])
def test_an_image_depends_on_its_own_generator_alone(size):
    def draw(*seeds):
        return ColoredNoiseGenerator().sample(
            (len(seeds), 3, *size), [torch.Generator().manual_seed(s) for s in seeds]
        )

    assert torch.allclose(draw(1, 2, 3)[1], draw(2)[0], atol=1e-5)


@pytest.mark.parametrize("method", METHODS)
def test_layout_precision_and_autocast_do_not_change_the_result(method):
    noise = ColoredNoiseGenerator(method=method)
    white = torch.randn(2, 9, 6, 4).permute(0, 3, 2, 1)
    expected = noise.colorize(white.contiguous())
    with torch.autocast("cpu", torch.bfloat16):
        assert torch.equal(noise.colorize(white), expected)
    for dtype in (torch.float16, torch.bfloat16):
        assert torch.equal(noise.whiten(white.to(dtype)), noise.whiten(white.to(dtype).float()).to(dtype))
        assert noise.sample((1, 4, 4), dtype=dtype).dtype == dtype


@pytest.mark.parametrize("size", [(3, 4), (1, 129)])
def test_gradients_are_right_even_after_a_first_use_in_inference_mode(size):
    noise = ColoredNoiseGenerator(0.31)
    x = torch.randn(size, dtype=torch.float64, requires_grad=True)
    with torch.inference_mode():
        noise.colorize(x.detach())
    assert torch.autograd.gradcheck(noise.colorize, x, fast_mode=True)
    assert torch.autograd.gradcheck(noise.whiten, x, fast_mode=True)


def test_the_cache_is_bounded():
    for width in range(1, 20):
        ColoredNoiseGenerator().colorize(torch.randn(2, width))
    assert _cache.factor.cache_info().currsize == _cache.CACHE_SIZE


@pytest.mark.parametrize("options", [{"eta": 0.7, "method": "cholesky"}, {"spectrum": torch.rand(4, 5) + 0.1}])
def test_copies_and_saved_configs_give_the_same_noise(options, tmp_path):
    noise = ColoredNoiseGenerator(**options)
    white = torch.randn(4, 5)
    noise.save_pretrained(tmp_path)
    copies = [copy.deepcopy(noise), pickle.loads(pickle.dumps(noise)), ColoredNoiseGenerator.from_config(noise.config)]
    for other in [*copies, ColoredNoiseGenerator.from_pretrained(tmp_path)]:
        assert torch.equal(other.colorize(white), noise.colorize(white))


def test_positional_arguments_survive_a_config():
    assert ColoredNoiseGenerator.from_config(ColoredNoiseGenerator(0.6).config).config.eta == 0.6


def test_a_given_spectrum_is_the_variance_of_each_dct_mode():
    spectrum = torch.rand(4, 6).double() + 0.1
    noise = ColoredNoiseGenerator(spectrum=spectrum, high_frequency_boost=2)
    basis = dct_basis(4, 6)
    boosted = spectrum * (1 + 2 * ((torch.arange(4)[:, None] / 4) ** 2 + (torch.arange(6) / 6) ** 2))
    factor = matrix_of(noise.colorize, 4, 6)
    assert torch.allclose(basis @ factor @ factor.T @ basis.T, boosted.flatten().diag(), atol=1e-5)
    assert torch.allclose(matrix_of(noise.whiten, 4, 6), factor.inverse(), atol=1e-5)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ColoredNoiseGenerator(0), "above 0, but got 0"),
        (lambda: ColoredNoiseGenerator(-1.0), "got -1.0"),
        (lambda: ColoredNoiseGenerator(float("nan")), "got nan"),
        (lambda: ColoredNoiseGenerator(method="svd"), "'svd'.*fft, cholesky"),
        (lambda: ColoredNoiseGenerator().colorize(torch.randn(5)), r"height, width.*\(5,\)"),
        (lambda: ColoredNoiseGenerator().whiten(torch.ones(2, 2, dtype=torch.uint8)), "uint8.*float"),
        (lambda: ColoredNoiseGenerator().sample((2, 2), dtype=torch.int64), "int64"),
        (lambda: ColoredNoiseGenerator().sample((3, 2, 2), [torch.Generator()]), "1 generators for a batch of 3"),
        (lambda: ColoredNoiseGenerator(method="cholesky").sample((1, 1024, 1024)), '4096 pixels.*"fft"'),
        (lambda: ColoredNoiseGenerator(spectrum=[[1, 0]]), r"0.0 at mode \(0, 1\)"),
        (lambda: ColoredNoiseGenerator(spectrum=[[1, 1]]).sample((2, 2)), "measured at 1×2"),
        (lambda: ColoredNoiseGenerator(high_frequency_boost=1), "needs a measured spectrum"),
    ],
)
def test_bad_input_names_the_value(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()
