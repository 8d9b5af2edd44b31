"""Image files and arrays to (H, W, C) integers: upright, opaque, gray or RGB, at full bit depth."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import IO

import numpy as np
from PIL import Image, ImageOps

MAX_PIXELS = 2**28
# Random crops come from the central part of a panorama, at most this many crops long.
_MAX_CROPS = 4


class TooLargeError(ValueError):
    """Not a broken file to skip: the user has to decide."""


def check_pixels(name: str, height: int, width: int) -> None:
    if height * width > MAX_PIXELS:
        raise TooLargeError(
            f"{name} has {height}×{width} pixels, above the limit of {MAX_PIXELS:,}. Shrink it or move it away."
        )


@contextmanager
def _own_pixel_limit() -> Iterator[None]:
    """Pillow's limit is below what phones take; `check_pixels` stands in for it."""
    limit, Image.MAX_IMAGE_PIXELS = Image.MAX_IMAGE_PIXELS, None
    try:
        yield
    finally:
        Image.MAX_IMAGE_PIXELS = limit


def _raw_mode(image: Image.Image) -> str:
    tiles = getattr(image, "tile", None)
    arguments = tiles[0].args if tiles else ""
    return str(arguments[0] if isinstance(arguments, tuple) and arguments else arguments)


def _with_raw_mode(file: IO[bytes], mode: str) -> np.ndarray:
    file.seek(0)
    image = Image.open(file)
    image.tile = [t._replace(args=(mode, *t.args[1:]) if isinstance(t.args, tuple) else mode) for t in image.tile]
    return np.asarray(ImageOps.exif_transpose(image)).astype(np.uint16)


def _deep_color(file: IO[bytes], raw_mode: str) -> np.ndarray:
    """Pillow keeps the high byte of 16-bit color. Reading again in the other byte order gives the low one."""
    if raw_mode == "LA;16B":
        both = _with_raw_mode(file, "RGBA")
        return both[..., ::2] << 8 | both[..., 1::2]
    big_endian = raw_mode.endswith("B") or (raw_mode.endswith("N") and sys.byteorder == "big")
    return _with_raw_mode(file, raw_mode) << 8 | _with_raw_mode(file, raw_mode[:-1] + ("L" if big_endian else "B"))


def _deep_gray(image: Image.Image) -> np.ndarray:
    values = np.asarray(image)[..., None]
    top = 1 if image.mode == "F" else 65535
    if not (values.min() >= 0 and values.max() <= top):
        raise ValueError(f"its values run from {values.min():g} to {values.max():g}; rescale them to 0..{top}")
    return np.rint(values * (65535 / top)).astype(np.uint16)


def decode(name: str, opener: Callable[[], IO[bytes]], size: tuple[int, int] | None) -> np.ndarray:
    """Read one file. `size` lets a large JPEG be decoded at a fraction of its resolution."""
    with _own_pixel_limit(), opener() as file:
        opened = Image.open(file)
        check_pixels(name, opened.height, opened.width)
        raw_mode = _raw_mode(opened)
        if raw_mode.startswith(("RGB;16", "RGBA;16", "LA;16")) and opened.format in ("PNG", "TIFF"):
            return _deep_color(file, raw_mode)
        if size:
            opened.draft(None, (4 * max(size), 4 * max(size)))
        image = ImageOps.exif_transpose(opened)
        if image.mode.startswith(("I", "F")):
            return _deep_gray(image)
        pixels = image.convert(("L" if image.mode in ("1", "L", "LA") else "RGB") + "A" * image.has_transparency_data)
        values = np.atleast_3d(np.asarray(pixels))
        if image.mode in ("P", "PA") and (values[..., :1] == values[..., 1:3]).all():
            return np.delete(values, (1, 2), axis=-1)
        return values


def opaque(values: np.ndarray) -> np.ndarray:
    """Lay an image with an alpha channel over white."""
    if values.shape[-1] in (1, 3):
        return values
    top = np.iinfo(values.dtype).max
    alpha = values[..., -1:] / np.float32(top)
    return np.rint(values[..., :-1] * alpha + top * (1 - alpha)).astype(values.dtype)


def cover(values: np.ndarray, size: tuple[int, int]) -> np.ndarray:
    """Resize, keeping the aspect ratio, to the smallest image that covers `size`."""
    height, width = values.shape[:2]
    if (height, width) == size:
        return values
    scale = max(size[0] / height, size[1] / width)
    kept = min(height, _MAX_CROPS * size[0] / scale), min(width, _MAX_CROPS * size[1] / scale)
    box = ((width - kept[1]) / 2, (height - kept[0]) / 2, (width + kept[1]) / 2, (height + kept[0]) / 2)
    target = max(size[1], round(kept[1] * scale)), max(size[0], round(kept[0] * scale))
    planes = np.moveaxis(values if values.dtype == np.uint8 else values.astype(np.float32), -1, 0)
    resized = [np.asarray(Image.fromarray(plane).resize(target, Image.Resampling.BILINEAR, box)) for plane in planes]
    return np.stack(resized, axis=-1).round().astype(values.dtype)
