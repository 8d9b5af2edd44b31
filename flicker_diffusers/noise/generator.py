"""`ColoredNoiseGenerator`: exact colored noise on a grid of any size."""

import json
import math
from collections.abc import Iterable, Sequence
from numbers import Real
from typing import Any

import numpy as np
import torch
from diffusers.configuration_utils import ConfigMixin, register_to_config
from diffusers.schedulers.scheduling_utils import SchedulerMixin
from diffusers.utils.torch_utils import randn_tensor

from .._format import FORMAT_KEY, check_format
from .._io import StrPath
from .._io.configs import AtomicConfig, explicit_config, init_defaults
from .._validation import check_choice, refuse_unknown
from . import _cache, _circulant, _lora
from ._kernel import Kernel
from ._start import Start

__all__ = ["ColoredNoiseGenerator"]

Generators = torch.Generator | list[torch.Generator] | None
CHOLESKY_MAX_PIXELS = 64 * 64
AXES = {1: "length", 2: "height, width", 3: "depth, height, width"}
# The options that make up L.
FACTOR_OPTIONS = ("eta", "method", "spectrum", "high_frequency_boost", "ndim", "strength", "offset")


class _Table(list[Any]):
    """A spectrum inside a config. It prints briefly, because diffusers logs keys that it does not know."""

    def __repr__(self) -> str:
        return f"<{size_text(np.shape(self))} spectrum>"


def size_text(size: Sequence[int]) -> str:
    return "×".join(map(str, size))


def _checked_spectrum(spectrum: Any, ndim: int) -> _Table:
    values = np.asarray(spectrum.tolist() if isinstance(spectrum, torch.Tensor) else spectrum, dtype=np.float64)
    if values.ndim != ndim or values.size == 0:
        raise ValueError(f"With ndim={ndim} the spectrum must have the shape ({AXES[ndim]}), but got {values.shape}.")
    bad = ~(np.isfinite(values) & (values > 0))
    if bad.any():
        raise ValueError(
            f"The spectrum holds {values[bad][0]} at mode {tuple(np.argwhere(bad)[0].tolist())}. Every variance "
            "must be finite and above 0, or the noise cannot be whitened: add a small floor."
        )
    return _Table(values.tolist())


def check_ndim(ndim: Any) -> None:
    if isinstance(ndim, bool) or not isinstance(ndim, int) or ndim not in AXES:
        raise ValueError(f"The noise's ndim must be 1 (signals), 2 (pictures) or 3 (volumes), but got {ndim!r}.")


def check_strength(strength: Any) -> None:
    if isinstance(strength, bool) or not isinstance(strength, Real) or not 0 <= float(strength) <= 1:
        raise ValueError(f"The noise's strength must be a number from 0 (white) to 1, but got {strength!r}.")


def _check_blend(strength: Any, offset: Any) -> None:
    check_strength(strength)
    if isinstance(offset, bool) or not isinstance(offset, Real) or not 0 <= float(offset) < math.inf:
        raise ValueError(f"The noise's offset must be a finite number of at least 0, such as 0.1, but got {offset!r}.")
    if offset and strength:
        raise ValueError("An offset takes the place of the kernel. Use ColoredNoiseGenerator.from_offset.")


def working_dtype(dtype: torch.dtype) -> torch.dtype:
    """Half precision is widened to float32; float64 is kept."""
    return torch.float64 if dtype == torch.float64 else torch.float32


def check_floating(name: str, x: torch.Tensor) -> None:
    if not isinstance(x, torch.Tensor):
        raise TypeError(f"`{name}` must be a torch.Tensor, but got a {type(x).__name__}. Use torch.as_tensor.")
    if not x.is_floating_point():
        raise TypeError(f"`{name}` has the dtype {x.dtype}, but must be floating point. Convert it with .float().")


def check_generators(generator: Generators, batch_size: int) -> None:
    for one in generator if isinstance(generator, list) else [generator]:
        if not isinstance(one, torch.Generator | None):
            raise TypeError(
                f"`generator` must be a torch.Generator, but got {one!r:.60}. Use torch.Generator().manual_seed(0)."
            )
    if isinstance(generator, list) and len(generator) != batch_size:
        raise ValueError(
            f"Got {len(generator)} generators for a batch of {batch_size}. Pass one generator, or one for each image."
        )


def white_noise(shape: Sequence[int], generator: Generators, device: torch.device, dtype: torch.dtype) -> torch.Tensor:
    """diffusers' `randn_tensor`, with a check that a generator list fits the batch."""
    check_generators(generator, shape[0])
    return randn_tensor(tuple(shape), generator=generator, device=device, dtype=dtype)


class ColoredNoiseGenerator(AtomicConfig, SchedulerMixin, ConfigMixin):
    """Gaussian noise with covariance Σ = L Lᵀ over the last `ndim` axes; all other axes are independent.

    Args:
        eta: The exponent of the kernel Σ(i, j) = (Manhattan distance + 1)^-η. Smaller is smoother.
        method: "fft" works at any size. "cholesky" is the paper's dense factor, up to 4,096 pixels.
            Both have the same Σ, but a different L.
        spectrum: The variance of each orthonormal DCT-II mode, in the grid's shape. It replaces the kernel,
            so `eta` and `method` are unused, and it ties the generator to that size.
        high_frequency_boost: Multiplies `spectrum` by 1 + boost · (frequency / Nyquist)².
        ndim: 1 for signals, 2 for pictures, 3 for volumes and clips.
        strength: The kernel's share s in Σ = (1 − s) I + s K. 1 is the paper's noise, and 0 is white.
        offset: With strength 0, Σ = I + offset² 11ᵀ. `from_offset` sets both.
        start_moments: The data's mean and spectrum, as `with_measured_start` records them.

    Raises:
        ValueError: An argument is out of range, or the spectrum has a variance that is not above 0.
    """

    config_name = "noise_config.json"
    has_compatibles = False

    @register_to_config
    def __init__(
        self,
        eta: float = 0.2,
        method: str = "fft",
        spectrum: Sequence[Any] | np.ndarray | torch.Tensor | None = None,
        high_frequency_boost: float = 0.0,
        ndim: int = 2,
        strength: float = 1.0,
        offset: float = 0.0,
        start_moments: str | None = None,
    ) -> None:
        check_ndim(ndim)
        _check_blend(strength, offset)
        if isinstance(eta, bool) or not isinstance(eta, Real) or not 0 < float(eta) < math.inf:
            raise ValueError(
                f"eta must be a finite number above 0, but got {eta!r}; at 0 the covariance is singular. Use 0.2 "
                "for natural images, or noise_eta=None on the scheduler for white noise."
            )
        check_choice("noise method", method, ("fft", "cholesky"))
        boost = float(high_frequency_boost)
        if not 0 <= boost < math.inf:
            raise ValueError(f"The high-frequency boost must be finite and at least 0, but got {boost}.")
        if boost and spectrum is None:
            raise ValueError(f"A high-frequency boost of {boost} needs a measured spectrum. Pass one, or use 0.")
        table = None if spectrum is None else _checked_spectrum(spectrum, ndim)
        self.start: Start | None = None if start_moments is None else Start.from_text(start_moments)
        version = 1 if ndim == 2 else 2
        if strength != 1 or self.start is not None:
            version = 4 if self.start is None else self.start.format_version
        numbers = {"eta": float(eta), "strength": float(strength), "offset": float(offset)}
        self._seal(version, **numbers, spectrum=table, high_frequency_boost=boost)
        self._key: str = json.dumps({**numbers, "method": method, "spectrum": table, "boost": boost})
        self._kernel: Kernel = Kernel(float(eta), float(strength))
        self._size: tuple[int, ...] | None = None if table is None else np.shape(table)
        self._ndim: int = ndim
        self._dense: bool = method == "cholesky" and table is None and strength > 0

    @classmethod
    def from_offset(cls, offset: float, ndim: int = 2) -> "ColoredNoiseGenerator":
        """Offset noise: white noise plus one more normal number for each channel, so Σ = I + offset² 11ᵀ.

        Args:
            offset: What training scripts call `--noise_offset`.
            ndim: The trailing axes that share the number.

        Returns:
            The generator.

        Raises:
            ValueError: `offset` is negative or not finite.
        """
        return cls(ndim=ndim, strength=0.0, offset=offset)

    @classmethod
    def from_lora(cls, source: StrPath, weight_name: str | None = None, **hub_options: Any) -> "ColoredNoiseGenerator":
        """The noise that a LoRA was trained on, as `save_to_lora`, kohya-ss's trainer or OneTrainer recorded it.

        Args:
            source: A safetensors file, a folder, or a Hub id.
            weight_name: The file in that folder or repo. By default diffusers' name, or the only one.
            **hub_options: `revision`, `subfolder`, `token`, `cache_dir`, `local_files_only` or `force_download`.

        Returns:
            The generator, with the measured start if one was saved.

        Raises:
            OSError: The file is not there.
            ValueError: It is damaged, has no record, or records a noise that is no fixed Gaussian.
        """

        def build(config: dict[str, Any]) -> Any:
            check_format(config.get(FORMAT_KEY, 1), "This noise record")
            refuse_unknown(config, init_defaults(cls), "It")
            if not config.keys() & {"strength", "spectrum"}:
                raise ValueError("It has no `strength`.")
            return cls.from_config(config)

        return _lora.read_noise(source, weight_name, hub_options, build)

    def save_to_lora(self, path: StrPath) -> None:
        """Add this noise to the header of a LoRA file, atomically. The file still loads in any stock pipeline.

        Args:
            path: A safetensors file that exists, or the folder that holds it.

        Raises:
            OSError: The file is not there, or cannot be written.
            ValueError: It is no safetensors file.
        """
        _lora.write_noise(path, json.loads(self.to_json_string()))

    def with_measured_start(self, samples: torch.Tensor | Iterable[torch.Tensor]) -> "ColoredNoiseGenerator":
        """A copy that also holds the data's mean and spectrum, from which sampling then starts.

        Args:
            samples: The clean training samples, such as scaled latents: (N, C, *grid), or batches of them.

        Returns:
            The new generator. Its noise is the same.

        Raises:
            ValueError: There are fewer than two samples, or they are not finite.
        """
        start = Start.measure([samples] if isinstance(samples, torch.Tensor) else samples)
        return self.from_config(self.config, start_moments=start.to_text())

    @classmethod
    def from_config(cls, config: Any = None, return_unused_kwargs: bool = False, **kwargs: Any) -> Any:
        """Build from a config.

        Args:
            config: Another generator's `config`.
            return_unused_kwargs: Also return the `kwargs` that are no options, in place of refusing them.
            **kwargs: Options that replace the config's.

        Returns:
            The generator; with `return_unused_kwargs`, a pair of it and those.

        Raises:
            TypeError: `config` is no dictionary, or an option is unknown.
            ValueError: The config is of a newer format.
        """
        if not return_unused_kwargs:
            refuse_unknown(kwargs, init_defaults(cls), cls.__name__)
        return super().from_config(explicit_config(config, cls.__name__), return_unused_kwargs, **kwargs)

    def colorize(self, white: torch.Tensor, *, transpose: bool = False) -> torch.Tensor:
        """L x. It is differentiable.

        Args:
            white: x, of shape (..., *grid) with `ndim` axes in the grid.
            transpose: Apply Lᵀ.

        Returns:
            A tensor of the same shape and dtype. It has the covariance Σ if x is standard white noise.

        Raises:
            TypeError: x is not a floating-point tensor.
            ValueError: The grid does not fit the spectrum or the method.
        """
        return self._apply("white", white, False, transpose)

    def whiten(self, colored: torch.Tensor, *, transpose: bool = False) -> torch.Tensor:
        """L⁻¹ x, the exact inverse of `colorize`.

        Args:
            colored: x, of shape (..., *grid) with `ndim` axes in the grid.
            transpose: Apply L⁻ᵀ.

        Returns:
            A tensor of the same shape and dtype.

        Raises:
            TypeError: x is not a floating-point tensor.
            ValueError: The grid does not fit the spectrum or the method.
        """
        return self._apply("colored", colored, True, transpose)

    def sample(
        self,
        shape: Sequence[int],
        generator: Generators = None,
        device: torch.device | str | None = None,
        dtype: torch.dtype | None = None,
    ) -> torch.Tensor:
        """Draw from N(0, Σ). With a list of generators, image i depends on generator i alone.

        Large grids take a shortcut with the same distribution, so this need not equal
        `colorize(randn(shape))` for the same seed.

        Args:
            shape: (..., *grid).
            generator: One generator, or one for each entry of the first axis.
            device: By default the CPU.
            dtype: By default torch's.

        Returns:
            Noise of that shape. The kernel gives each value the variance 1.

        Raises:
            ValueError: The shape does not fit the noise or the generators.
        """
        size = self._grid(shape)
        ndim = self._ndim
        dtype = dtype or torch.get_default_dtype()
        if not dtype.is_floating_point:
            raise TypeError(f"Noise cannot have the dtype {dtype}. Ask for a floating-point dtype.")
        if isinstance(generator, list) and len(shape) == ndim:
            raise ValueError(f"A list of generators needs a batch axis, but the shape is {tuple(shape)}. Add one.")
        device = torch.device(device or "cpu")
        work = working_dtype(dtype)
        has_quick_factor = self._size or self._dense or _cache.uses_blocks(size) or self._kernel.strength == 0
        if has_quick_factor or 0 in shape:
            return self.colorize(white_noise(shape, generator, device, work)).to(dtype)

        def white(axes: tuple[int, ...]) -> torch.Tensor:
            return white_noise((*shape[:-ndim], *axes), generator, device, work)

        return _circulant.draw(self._kernel, size, white, device, work).to(dtype)

    def mode_variances(self, *size: int) -> torch.Tensor:
        """The noise's variance in each orthonormal DCT-II mode.

        Args:
            *size: The grid's sides, one for each of its `ndim` axes.

        Returns:
            A float64 tensor of shape `size`, on the CPU.

        Raises:
            ValueError: The size does not fit the noise.
        """
        if len(size) != self._ndim:
            raise ValueError(f"This noise has ndim={self._ndim}, so give ({AXES[self._ndim]}), not {size}.")
        return _cache.mode_variances(self._key, self._grid(size), torch.device("cpu"), torch.float64).clone()

    def mode_variances_like(self, x: torch.Tensor) -> torch.Tensor:
        """`mode_variances` for the grid of a tensor.

        Args:
            x: (..., *grid).

        Returns:
            A table of shape `grid`, with the device and dtype of `x`. It is cached, so do not change it.
        """
        return _cache.mode_variances(self._key, self._grid(x.shape), x.device, x.dtype)

    def _grid(self, shape: Sequence[int]) -> tuple[int, ...]:
        size = tuple(shape[-self._ndim :])
        if len(size) < self._ndim or min(size) < 1:
            raise ValueError(f"Colored noise needs the shape (..., {AXES[self._ndim]}), but got {tuple(shape)}.")
        if self._size is not None and self._size != size:
            raise ValueError(
                f"This noise has a spectrum measured at {size_text(self._size)}, but the input is {size_text(size)}. "
                "Use that size, or measure the spectrum at this one."
            )
        if self._dense and math.prod(size) > CHOLESKY_MAX_PIXELS:
            raise ValueError(
                f'method="cholesky" takes at most {CHOLESKY_MAX_PIXELS} pixels (64×64), but got {size_text(size)}. '
                'Use method="fft", which has the same covariance at any size.'
            )
        return size

    def _apply(self, name: str, x: torch.Tensor, inverse: bool, transpose: bool) -> torch.Tensor:
        check_floating(name, x)
        size = self._grid(x.shape)
        if x.numel() == 0:
            return x.clone()
        apply = _cache.compiled_apply_factor if torch.compiler.is_compiling() else _cache.apply_factor
        planes = x.to(working_dtype(x.dtype)).reshape(-1, *size)
        return apply(planes, self._key, inverse, transpose).view(x.shape).to(x.dtype)
