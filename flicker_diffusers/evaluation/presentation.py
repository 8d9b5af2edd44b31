"""A comparison as a table, a CSV file and pictures."""

import csv
import io
from collections.abc import Mapping, Sequence
from itertools import cycle

import numpy as np
from matplotlib.figure import Figure
from PIL import Image

from .._display.plotting import COLORS, literal, panels, plain_log_ticks
from .comparison import ComparisonRow, speedup

TITLES = {
    "fid": "FID",
    "kid": "KID",
    "frechet_distance": "Fréchet distance",
    "spectrum_error": "spectrum error",
    "patch_swd": "patch SWD × 1000",
}


def _table(rows: Sequence[ComparisonRow], baseline: Sequence[ComparisonRow], metric: str) -> list[list[str]]:
    shares = ["precision", "recall"] if all(row.evaluation.precision is not None for row in rows) else []
    table = [["model", "sampler", "steps", "calls", *rows[0].evaluation.scores, "speedup", *shares]]
    for row in rows:
        ratio = speedup(row, baseline, metric)
        scores = [f"{value:.4g}" for value in row.evaluation.scores.values()]
        counts = [str(row.evaluation.num_inference_steps), str(row.calls)]
        table.append([row.model, row.sampler, *counts, *scores, "unmatched" if ratio is None else f"{ratio:.3g}"])
        table[-1] += [f"{getattr(row.evaluation, name):.3f}" for name in shares]
    return table


def as_text(rows: Sequence[ComparisonRow], baseline: Sequence[ComparisonRow], metric: str) -> str:
    table = _table(rows, baseline, metric)
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    return "\n".join("  ".join(map(str.ljust, line, widths)).rstrip() for line in table)


def _as_text_cell(cell: str) -> str:
    looks_like_formula = cell.lstrip(" ").startswith(tuple("=+-@\t\r"))
    return f"'{cell}" if looks_like_formula else cell


def as_csv(rows: Sequence[ComparisonRow], baseline: Sequence[ComparisonRow], metric: str) -> str:
    """With a byte-order mark for spreadsheets, and no cell that one would take for a formula."""
    first = rows[0].evaluation
    text = io.StringIO()
    header, *lines = _table(rows, baseline, metric)
    shared = {"extractor": first.extractor, "num_samples": str(first.num_samples), "split": first.split}
    for line in [[*header, *shared], *([*line, *shared.values()] for line in lines)]:
        csv.writer(text).writerow(map(_as_text_cell, line))
    return "\ufeff" + text.getvalue()


def plot_quality(curves: Mapping[str, Sequence[tuple[int, Mapping[str, float]]]], title: str) -> Figure:
    """One panel a measure, and in it one curve of (network calls, scores) a label."""
    metrics = list(next(iter(curves.values()))[0][1])
    figure, axes = panels(1, len(metrics), size=(4.0, 4.2 + 0.08 * len(curves)))
    for axis, metric in zip(axes.flat, metrics, strict=True):
        for (label, points), color, marker in zip(curves.items(), cycle(COLORS), cycle("osD^v"), strict=False):
            calls, values = zip(*((calls, scores[metric]) for calls, scores in points), strict=True)
            axis.plot(calls, values, marker=marker, markersize=4, color=color, label=literal(label))
        axis.set(xscale="log", xlabel="network calls per image", ylabel=f"{TITLES[metric]} (lower is better)")
        axis.set_ylim(bottom=0)
        plain_log_ticks(axis.xaxis)
    figure.legend(
        *axes[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=min(3, len(metrics)), frameon=False
    )
    figure.suptitle(literal(title), fontsize="medium")
    return figure


def plot_samples(rows: Sequence[ComparisonRow]) -> Figure:
    figure, axes = panels(len(rows), 1, size=(10, 0.9))
    for axis, row in zip(axes.flat, rows, strict=True):
        with Image.open(row.grid) as picture:
            axis.imshow(np.asarray(picture.convert("RGB")), interpolation="nearest")
        axis.set_title(literal(f"{row.model}, {row.sampler}, {row.calls} calls"), fontsize="small", loc="left", pad=2)
        axis.set_axis_off()
    return figure
