"""Figures without pyplot: no global state, no display, and users' text is never read as TeX."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter, ScalarFormatter

from .._io import StrPath, atomic_file, mark

# Okabe and Ito's palette, which stays distinct under color blindness.
COLORS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#999999")
_DENSE_MARKS = (1, 1.2, 1.5, 2, 2.5, 3, 4, 5, 6, 7, 8, 9)


def panels(
    rows: int = 1, columns: int = 1, size: tuple[float, float] = (5.2, 3.8), **options: Any
) -> tuple[Figure, Any]:
    """A figure and its (rows, columns) array of axes."""
    figure = Figure(figsize=(size[0] * columns, size[1] * rows), dpi=130, layout="constrained")
    axes = figure.subplots(rows, columns, squeeze=False, **options)
    for axis in axes.flat:
        axis.set_prop_cycle(color=COLORS)
        axis.spines[["top", "right"]].set_visible(False)
    return figure, axes


def literal(text: str) -> str:
    """Text that matplotlib shows as typed: it reads $…$ as TeX, and hides a label that starts with _."""
    return ("\u200b" if text.startswith("_") else "") + text.replace("$", r"\$")


def _plain(value: float, _: Any) -> str:
    return np.format_float_positional(value, precision=4, fractional=False, trim="-")


def plain_log_ticks(axis: Any, marks: tuple[float, ...] = (1, 2, 5)) -> None:
    """1, 2, 5, 10 on a logarithmic x or y axis."""
    axis.set_major_locator(LogLocator(subs=marks))
    axis.set_major_formatter(FuncFormatter(_plain))
    axis.set_minor_formatter(NullFormatter())


def _marks_between(low: float, high: float) -> tuple[float, ...]:
    if high > 300 * low:
        return (1,)
    if high > 6 * low:
        return (1, 2, 5)
    return _DENSE_MARKS


def _tidy(axes: Any) -> None:
    """Plain numbers on every axis, and whole markers at its edges."""
    for axis in (axes.xaxis, axes.yaxis):
        if axis.get_scale() == "log" and not isinstance(axis.get_major_formatter(), FuncFormatter):
            low, high = sorted(axis.get_view_interval())
            plain_log_ticks(axis, _marks_between(low, high))
        elif axis.get_scale() == "symlog":
            axis.set_major_formatter(FuncFormatter(_plain))
        elif isinstance(axis.get_major_formatter(), ScalarFormatter):
            axis.get_major_formatter().set_useOffset(False)
            axis.get_major_formatter().set_scientific(False)
    (left, right) = sorted(axes.get_xlim())
    (bottom, top) = sorted(axes.get_ylim())
    for line in axes.lines:
        points = line.get_xydata()
        is_inside = not ((points < (left, bottom)) | (points > (right, top))).any()
        if line.get_marker() not in ("None", "", None) and is_inside:
            line.set_clip_on(False)


def save_figure(figure: Figure, path: StrPath, command: str) -> None:
    for axes in figure.axes:
        _tidy(axes)
    with atomic_file(path) as partial:
        figure.savefig(partial, metadata={"Software": mark(command)})
