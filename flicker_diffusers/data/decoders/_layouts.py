"""Which axes of an array are its channels, and whether it holds series, pictures or volumes."""

from collections.abc import Callable

import numpy as np

from ..geometry import check_pixels
from ..records import DecisionError, Notes

_GRIDS = ("L", "HW", "DHW")
_FEW = 4


def _parse(layout: str, shape: tuple[int, ...], name: object) -> str:
    time_axis = "D" if "H" in layout.upper() else "L"
    axes = layout.upper().removeprefix("N").replace("T", time_axis)
    if axes.replace("C", "", 1) not in _GRIDS or len(axes) != len(shape):
        raise DecisionError(
            f"--layout {layout} does not fit {name}, whose samples have the shape {shape}. "
            "After N, give one letter an "
            "axis: L for series, HW for pictures or DHW for volumes and clips, and C where the channels are."
        )
    return axes


def _channels_end(shape: tuple[int, ...]) -> tuple[str | None, bool]:
    """Which end holds the channels, and whether that is plain to see."""
    first = shape[0]
    last = shape[-1]
    if last in (1, 3):
        return "last", first not in (1, 3)
    if first in (1, 3):
        return "first", True
    if min(first, last) <= _FEW:
        return ("last" if last <= _FEW else "first"), max(first, last) > _FEW and len(shape) == 3
    if shape[0] == shape[1] != shape[-1] or shape[0] != shape[-2] == shape[-1]:  # two equal sides are the picture
        return ("last" if shape[0] == shape[1] else "first"), False
    if min(first, last) < min(shape[1:-1]) and first != last:
        return ("first" if first < last else "last"), False
    return None, False


def _guess(shape: tuple[int, ...], name: object, notes: Notes) -> str:
    if len(shape) == 1:
        notes.add(f"{name} is read as series of length {shape[0]}. If it holds flattened pictures, reshape it; "
                  "--layout NL confirms it.")  # fmt: skip
        return "L"
    if len(shape) == 2:
        if min(shape) <= _FEW and max(shape) > 4 * min(shape):
            notes.add(f"{name} is read as {shape[0]}×{shape[1]} pictures. For series, pass --layout NCL or NLC.")
        return "HW"
    grid = _GRIDS[len(shape) - 2]
    (end, is_plain) = _channels_end(shape)
    choices = f"NC{grid} or N{grid}C"
    if grid == "HW":
        choices += ", or NDHW for volumes and clips"
    if end is None:
        raise DecisionError(f"{name} has samples of shape {shape}, whose axes are ambiguous. Pass --layout {choices}.")
    axes = f"C{grid}" if end == "first" else f"{grid}C"
    if not is_plain:
        notes.add(f"{name} is read as N{axes}, with {shape[axes.index('C')]} channels. --layout takes {choices}.")
    return axes


def arranger(
    shape: tuple[int, ...], layout: str | None, name: object, notes: Notes
) -> Callable[[np.ndarray], np.ndarray]:
    """The function that gives a sample of this shape its channels last."""
    if not 1 <= len(shape) <= 4 or 0 in shape:
        raise DecisionError(
            f"{name} has the shape (N, {', '.join(map(str, shape))}). "
            "Store series as (N, L), pictures as (N, H, W) or "
            "volumes as (N, D, H, W), each with or without an axis of channels."
        )
    axes = _parse(layout, shape, name) if layout else _guess(shape, name, notes)
    if "HW" in axes:
        check_pixels(f"An image in {name}", shape[axes.index("H")], shape[axes.index("W")])
    return lambda values: np.moveaxis(values, axes.index("C"), -1) if "C" in axes else values[..., None]
