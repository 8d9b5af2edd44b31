"""The study's results as JSON, Markdown tables and one plot."""

import statistics
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from pathlib import Path

from flicker_diffusers.evaluation._reports import plot_quality

from flicker_diffusers._files import write_json, write_text
from flicker_diffusers._plotting import save_figure

FORMATS = {"frechet_distance": ".0f", "spectrum_error": ".2f", "patch_swd": ".0f"}
CURVES = {
    ("white-1000", "ddpm:best"): "white, DDPM",
    ("flicker", "ddpm"): "Flicker, DDPM",
    ("white-1000", "ddim:best"): "white, DDIM",
    ("white-1000", "dpmsolver++:best"): "white, DPM-Solver++",
    ("white-1000", "calibrated"): "white, calibrated",
    ("flicker", "calibrated"): "Flicker, calibrated",
}


@dataclass(frozen=True)
class Result:
    model: str
    sampler: str
    seed: int
    calls: int
    scores: dict[str, float]

    @property
    def distance(self) -> float:
        return self.scores["frechet_distance"]


Rows = dict[tuple[str, str], dict[int, dict[int, Result]]]  # (model, sampler) → calls → seed


def _rows(results: Sequence[Result]) -> Rows:
    """Group the results, and add a `solver:best` row for each white baseline, chosen on seed 0."""
    rows: Rows = {}
    for result in results:
        rows.setdefault((result.model, result.sampler), {}).setdefault(result.calls, {})[result.seed] = result
    for (model, sampler), cells in list(rows.items()):
        solver = sampler.partition(":")[0]
        if model == "white-1000" and solver != "calibrated":
            best = rows.setdefault((model, f"{solver}:best"), {})
            for calls, seeds in cells.items():
                if calls not in best or seeds[0].distance < best[calls][0].distance:
                    best[calls] = seeds
    return rows


def _table(rows: Rows, metric: str) -> str:
    counts = sorted({calls for cells in rows.values() for calls in cells})
    lines = [f"| {metric} | sampler | {' | '.join(map(str, counts))} |", "|---" * (len(counts) + 2) + "|"]
    for (model, sampler), cells in rows.items():
        texts = [
            " / ".join(format(r.scores[metric], FORMATS[metric]) for r in cells.get(n, {}).values()) for n in counts
        ]
        lines.append(f"| {model} | {sampler} | {' | '.join(texts)} |")
    return "\n".join(lines)


def write_report(results: Sequence[Result], folder: Path, num_samples: int) -> None:
    rows = _rows(results)
    write_json(folder / "results.json", [asdict(result) for result in results])
    tables = "\n\n".join(_table(rows, metric) for metric in FORMATS)
    write_text(folder / "tables.md", f"Columns are network calls; cells are seed 0 / seed 1.\n\n{tables}\n")
    curves = {
        label: [
            (calls, {metric: statistics.mean(r.scores[metric] for r in seeds.values()) for metric in FORMATS})
            for calls, seeds in sorted(rows[key].items())
        ]
        for key, label in CURVES.items()
    }
    title = f"CIFAR-10 at 16×16, 0.27M parameters, {num_samples:,} samples, EfficientNet-Lite0 features (not FID)"
    save_figure(plot_quality(curves, title), folder / "comparison.png", "study")
