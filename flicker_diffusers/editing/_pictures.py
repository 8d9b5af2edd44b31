"""Pictures and masks from files or from Pillow, read by the decoders that training uses."""

from pathlib import Path

import numpy as np
from PIL import Image

Picture = Image.Image | str | Path
_LUMA = np.array([0.299, 0.587, 0.114], np.float32)
_BYTES = (0.0, 255.0)


def _decoded(picture: Picture, value_range: tuple[float, ...] = _BYTES) -> tuple[np.ndarray, np.ndarray | None]:
    """The colors (H, W, C) in [0, 1], and any opacity. Values of more than 8 bits are in the model's own units."""
    from ..data.decoders import full_scale, read_picture

    values, has_alpha = read_picture(picture)
    top = 65535 if values.dtype == np.int32 else full_scale(values.dtype)  # Pillow's mode I holds 16 bits
    colors: np.ndarray = (values[..., :-1] if has_alpha else values).astype(np.float32)
    low, high = np.array(value_range, np.float32).reshape(-1, 2).T
    if values.dtype == np.uint8 or tuple(value_range) == _BYTES:
        colors = colors / top
    else:
        colors = ((colors - low) / (high - low)).clip(0, 1)
    return colors, values[..., -1:] / np.float32(top) if has_alpha else None


def _gray(colors: np.ndarray) -> np.ndarray:
    return (colors @ _LUMA)[..., None] if colors.shape[-1] == 3 else colors


def as_image(picture: Picture, channels: int, value_range: tuple[float, ...]) -> np.ndarray:
    """(H, W, channels) in [0, 1]. Transparency is laid over white, unless the model has a channel for it."""
    colors, opacity = _decoded(picture, value_range)
    if opacity is None and colors.shape[-1] == channels:
        return colors
    colors = _gray(colors) if channels < 3 else colors.repeat(3 if colors.shape[-1] == 1 else 1, axis=-1)
    if opacity is None:
        opacity = np.ones_like(colors[..., :1])
    if channels in (2, 4):
        return np.concatenate([colors, opacity], axis=-1)
    return colors * opacity + 1 - opacity


def as_mask(picture: Picture) -> np.ndarray:
    """(H, W, 1), with 1 for what is repainted: what is painted white, or else what has been erased."""
    colors, opacity = _decoded(picture)
    brightness = _gray(colors)
    if opacity is None or opacity.min() >= 0.5:
        return brightness
    is_opaque = opacity >= 0.5
    is_painted = is_opaque & (brightness >= 0.5)
    is_black_and_white = (np.abs(brightness[is_opaque] - 0.5) > 0.4).all()
    return (is_painted if is_black_and_white and is_painted.any() else ~is_opaque).astype(np.float32)
