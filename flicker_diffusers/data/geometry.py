"""Sizes: their limits, and how a sample is brought to the size that was asked for."""

import re
from collections.abc import Sequence

import numpy as np
from PIL import Image

from .records import DecisionError

MAX_PIXELS = 2**28
MAX_RESOLUTION = 4096
MAX_LENGTH = 2**20
# The longest side of a default size, by the number of axes.
_NATIVE_LIMITS = {1: 2**14, 2: 256, 3: 64}
# Random crops come from the central part of a panorama, at most this many crops long.
_MAX_CROPS = 4
Resolution = int | str | Sequence[int]


def check_pixels(name: str, height: int, width: int) -> None:
    if height * width > MAX_PIXELS:
        raise DecisionError(
            f"{name} has {height}×{width} pixels, above the limit of {MAX_PIXELS:,}. Shrink it or move it away."
        )


def parse_sides(resolution: Resolution) -> tuple[int, ...]:
    """64, "64", "48x64" or (48, 64), before the number of axes is known."""
    sides = re.findall(r"-?[\d.]+", str(resolution))
    if len(sides) not in (1, 2, 3) or not all(side.isdigit() and 1 <= int(side) <= MAX_LENGTH for side in sides):
        raise _unusable(resolution)
    return tuple(map(int, sides))


def _unusable(resolution: object) -> DecisionError:
    return DecisionError(
        f"The resolution {resolution!r} is not usable. "
        "Give one side (64), HEIGHTxWIDTH (48x64), or DxHxW for volumes, "
        f"each from 1 to {MAX_RESOLUTION}; or a signal's length, up to {MAX_LENGTH:,}."
    )


def size_for(sides: tuple[int, ...], ndim: int) -> tuple[int, ...]:
    if len(sides) not in (1, ndim) or (ndim > 1 and max(sides) > MAX_RESOLUTION):
        raise DecisionError(f"This data is {ndim}-dimensional. {_unusable('x'.join(map(str, sides)))}")
    return sides * (ndim // len(sides))


def native_size(size: Sequence[int]) -> tuple[int, ...]:
    scale = min(1, _NATIVE_LIMITS[len(size)] / max(size))
    return tuple(max(1, round(side * scale)) for side in size)


def upright(values: np.ndarray, orientation: int) -> np.ndarray:
    """Apply an EXIF orientation to (H, W, C)."""
    values = values.swapaxes(0, 1) if orientation in (5, 6, 7, 8) else values
    flipped = {2: (1,), 3: (0, 1), 4: (0,), 6: (1,), 7: (0, 1), 8: (0,)}.get(orientation, ())
    return np.flip(values, flipped)


def _cover_picture(values: np.ndarray, size: tuple[int, ...]) -> np.ndarray:
    height, width = values.shape[:2]
    scale = max(size[0] / height, size[1] / width)
    kept = min(height, _MAX_CROPS * size[0] / scale), min(width, _MAX_CROPS * size[1] / scale)
    box = ((width - kept[1]) / 2, (height - kept[0]) / 2, (width + kept[1]) / 2, (height + kept[0]) / 2)
    target = max(size[1], round(kept[1] * scale)), max(size[0], round(kept[0] * scale))
    planes = np.moveaxis(values if values.dtype == np.uint8 else values.astype(np.float32), -1, 0)
    resized = [np.asarray(Image.fromarray(plane).resize(target, Image.Resampling.BILINEAR, box)) for plane in planes]
    return np.stack(resized, axis=-1).round().astype(values.dtype)


def _resize_volume(values: np.ndarray, size: tuple[int, ...]) -> np.ndarray:
    import torch  # here, so that the command line can check a size before torch is loaded

    volume = torch.from_numpy(values.astype(np.float32)).movedim(-1, 0)[None]
    shrinks = all(new <= old for new, old in zip(size, values.shape, strict=False))
    resized = torch.nn.functional.interpolate(volume, size, mode="area" if shrinks else "trilinear")
    return resized[0].movedim(0, -1).round().numpy().astype(values.dtype)


def cover(values: np.ndarray, size: tuple[int, ...], zero: np.ndarray) -> np.ndarray:
    """A picture keeps its aspect ratio and covers `size`.

    A volume takes `size`. A short signal is padded with `zero`.
    """
    if values.shape[:-1] == size:
        return values
    if len(size) == 1:
        missing = max(0, size[0] - len(values))
        return np.concatenate([values, np.broadcast_to(zero, (missing, values.shape[1]))])
    return _cover_picture(values, size) if len(size) == 2 else _resize_volume(values, size)
