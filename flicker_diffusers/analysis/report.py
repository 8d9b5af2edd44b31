"""One self-contained HTML page for several analyses."""

import base64
from collections.abc import Mapping
from importlib.resources import files
from pathlib import Path

import jinja2
import numpy as np

from .._display.plotting import save_figure
from .._io import mark, write_text
from . import plots
from .theory import ModelAnalysis

# Table III of arXiv 2606.03393, at 32×32.
_PAPER_RINGS = (1, 3, 7, 14)
_PAPER = {"White": (0.505, 0.742, 0.893, 0.968), "Flicker": (0.895, 0.854, 0.852, 0.893)}
_PROBES = {"own": "own noise", "white": "white noise", "joint": "own noise, channels jointly"}
_FIGURES = {
    "snapshots": plots.plot_snapshots,
    "r_squared": plots.plot_r_squared,
    "gamma": plots.plot_gamma,
    "focus": plots.plot_focus,
    "propagators": plots.plot_propagators,
}


def r_squared_table(models: Mapping[str, ModelAnalysis]) -> tuple[list[int], list[tuple[str, str, list[float]]]]:
    """The paper's rings, as far as every grid has them, and a row of time averages for each model and probe."""
    top = min(len(analysis.noise_spectrum) for analysis in models.values()) - 1
    rings = [k for k in _PAPER_RINGS if k <= top]
    return rings, [
        (name, label, analysis.r_squared[probe].mean(0)[rings].tolist())
        for name, analysis in models.items()
        for probe, label in _PROBES.items()
    ]


def write_report(models: Mapping[str, ModelAnalysis], dataset: str, folder: Path) -> Path:
    """Write each figure as a PNG file, and report.html with the same figures inside it."""
    pictures = {}
    for name, plot in _FIGURES.items():
        save_figure(plot(models), folder / f"{name}.png", "analyze")
        pictures[name] = base64.b64encode((folder / f"{name}.png").read_bytes()).decode()
    template = jinja2.Template(files(__package__).joinpath("report.html").read_text("utf-8"), autoescape=True)
    rings, rows = r_squared_table(models)
    context = {"models": models, "dataset": dataset, "pictures": pictures, "rings": rings, "rows": rows}
    write_text(
        folder / "report.html", template.render(**context, paper=_PAPER, generator=mark("analyze"), finite=np.isfinite)
    )
    return folder / "report.html"
