"""A pipeline's latents as (batch, channels, *grid), which is how the noise takes them."""

from collections.abc import Callable
from typing import Any

import torch

from ._habits import is_packed

_PACKED_FAMILIES = ("Flux", "Chroma", "QwenImage")


class Latents:
    """For one call. Packed latents hold no height or width, so `find_size` must give the call's own."""

    def __init__(self, pipeline: Any, ndim: int) -> None:
        self._pipeline = pipeline
        self._ndim = ndim
        self.find_size: Callable[[], tuple[int | None, int | None]] = lambda: (None, None)

    def _refusal(self, shape: tuple[int, ...]) -> ValueError:
        return ValueError(
            f"apply_colored_noise cannot lay out the latents of {type(self._pipeline).__name__}, of shape {shape}, "
            f"for noise over {self._ndim} axes. It takes (batch, channels, *grid), and the 2×2 patches of Flux."
        )

    def _tokens(self, shape: tuple[int, ...]) -> tuple[int, int]:
        """The rows and the columns of packed latents."""
        height, width = self.find_size()
        is_known = type(self._pipeline).__name__.startswith(_PACKED_FAMILIES) and is_packed(self._pipeline, shape[1:])
        if not (is_known and height and width and self._ndim == 2):
            raise self._refusal(shape)
        patch = 2 * self._pipeline.vae_scale_factor
        if (height // patch) * (width // patch) != shape[1]:
            raise self._refusal(shape)
        return height // patch, width // patch

    def _has_frames_first(self, x: torch.Tensor) -> bool:
        channels = getattr(getattr(self._pipeline, "vae", None), "config", {}).get("latent_channels")
        return x.ndim == 5 and x.shape[1] != channels == x.shape[2]

    def to_grid(self, x: torch.Tensor) -> torch.Tensor:
        if x.ndim == 3 and hasattr(self._pipeline, "transformer") and self._ndim != 1:
            rows, columns = self._tokens(tuple(x.shape))
            return torch.nn.functional.pixel_shuffle(x.mT.unflatten(2, (rows, columns)), 2)
        if x.ndim != self._ndim + 2 and (self._ndim, x.ndim) != (2, 5):
            raise self._refusal(tuple(x.shape))
        return x.transpose(1, 2) if self._has_frames_first(x) else x

    def map(self, function: Callable[[torch.Tensor], torch.Tensor], x: torch.Tensor) -> torch.Tensor:
        """Apply a function of grids, and keep the layout and the dtype of `x`."""
        result = function(self.to_grid(x)).to(x.dtype)
        if result.ndim != x.ndim:
            return torch.nn.functional.pixel_unshuffle(result, 2).flatten(2).mT.contiguous()
        return result.transpose(1, 2).contiguous() if self._has_frames_first(x) else result
