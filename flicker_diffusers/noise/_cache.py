"""Bounded caches of factors, keyed by a string so that generators hold no tensors."""

import json
import math
from functools import lru_cache
from typing import Any

import torch

from . import _kernel
from ._dct import without_autocast
from ._factors import BlockFactor, ChebyshevFactor, CholeskyFactor, Factor, OffsetFactor, SpectrumFactor

CACHE_SIZE = 8
# Above this many pixels the blocks take too long to build, and their memory is quadratic.
BLOCK_MAX_PIXELS = 64 * 64
BLOCK_MAX_SIDE = 128


def uses_blocks(size: tuple[int, ...]) -> bool:
    return len(size) == 2 and math.prod(size) <= BLOCK_MAX_PIXELS and max(size) <= BLOCK_MAX_SIDE


def _spectrum(recipe: dict[str, Any]) -> torch.Tensor:
    """The given spectrum times 1 + boost · (f / Nyquist)², blended with white noise."""
    variances = torch.tensor(recipe["spectrum"], dtype=torch.float64, device="cpu")
    frequencies = torch.meshgrid(*(torch.arange(n, device="cpu").double() / n for n in variances.shape), indexing="ij")
    boosted = variances * (1 + recipe["boost"] * sum(frequency**2 for frequency in frequencies))
    return 1 - recipe["strength"] + recipe["strength"] * boosted


def _kernel_of(recipe: dict[str, Any]) -> _kernel.Kernel:
    return _kernel.Kernel(recipe["eta"], recipe["strength"])


# Cached tensors outlive the call, so they must not be inference tensors: training could not use them.
@lru_cache(maxsize=CACHE_SIZE)
@torch.inference_mode(False)
def factor(key: str, size: tuple[int, ...], device: torch.device, dtype: torch.dtype) -> Factor:
    recipe = json.loads(key)
    if recipe["strength"] == 0:
        return OffsetFactor(recipe["offset"], size)
    if recipe["spectrum"] is not None:
        return SpectrumFactor(_spectrum(recipe), device, dtype)
    if recipe["method"] == "cholesky":
        return CholeskyFactor(_kernel_of(recipe), size, device, dtype)
    if uses_blocks(size):
        return BlockFactor(_kernel_of(recipe), size, device, dtype)
    return ChebyshevFactor(_kernel_of(recipe), size, device, dtype)


@lru_cache(maxsize=CACHE_SIZE)
@torch.inference_mode(False)
def mode_variances(key: str, size: tuple[int, ...], device: torch.device, dtype: torch.dtype) -> torch.Tensor:
    recipe = json.loads(key)
    measured = recipe["spectrum"] is not None
    variances = _spectrum(recipe) if measured else _kernel.mode_variances(_kernel_of(recipe), *size)
    variances[(0,) * len(size)] += recipe["offset"] ** 2 * math.prod(size)
    return variances.to(dtype).to(device)


def apply_factor(x: torch.Tensor, key: str, inverse: bool, transpose: bool) -> torch.Tensor:
    """Apply a factor to (N, *grid), outside autocast: Σ is too ill-conditioned for 16 bits."""
    with without_autocast(x.device):
        return factor(key, tuple(x.shape[1:]), x.device, x.dtype).apply(x, inverse, transpose).contiguous()


# To torch.compile the cache look-up and the product are one opaque operator, so no graph breaks.
compiled_apply_factor = torch.library.custom_op("flicker_diffusers::apply_factor", apply_factor, mutates_args=())


@compiled_apply_factor.register_fake
def _(x: torch.Tensor, key: str, inverse: bool, transpose: bool) -> torch.Tensor:
    return x.new_empty(x.shape)


def _remember(ctx: Any, inputs: tuple[Any, ...], output: torch.Tensor) -> None:
    _, ctx.key, ctx.inverse, ctx.transpose = inputs


def _backward(ctx: Any, gradient: torch.Tensor) -> tuple[torch.Tensor, None, None, None]:
    return compiled_apply_factor(gradient, ctx.key, ctx.inverse, not ctx.transpose), None, None, None


compiled_apply_factor.register_autograd(_backward, setup_context=_remember)
