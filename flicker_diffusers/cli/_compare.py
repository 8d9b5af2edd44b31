"""`flicker-diffusers compare`."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from tyro.conf import Positional

from .._config import check_choice
from .._files import write_text
from .._plotting import save_figure
from ..data import load_images
from ..evaluation import _presentation, compare, speedup
from ..evaluation.comparison import main_metric
from ._common import load_pipeline, named, parse, write_result
from ._scoring import ScoringOptions, describe, make_evaluator


@dataclass(frozen=True, kw_only=True)
class Options(ScoringOptions):
    """Score models × samplers × step counts. Run it again to resume."""

    models: Positional[tuple[str, ...]]
    """Folders, Hub ids, or `bundled`. The first is the baseline."""
    samplers: tuple[str, ...] = ("ddpm", "dpmsolver++:clip", "calibrated")
    """default, calibrated, swap, flow, ddpm, ddim, dpmsolver++, sde-dpmsolver++, unipc, euler, euler-ancestral or
    heun. Add modifiers with colons: trailing, leading, linspace, quadratic, karras, small, large, clip, noclip,
    matched, first, second, stochastic."""
    steps: tuple[int, ...] = (5, 10, 20, 50)
    baseline_samplers: tuple[str, ...] = ()
    """Count speed-ups against the first model with these samplers only. By default with all of them."""
    metric: str | None = None
    """The measure of quality for speed-ups. By default the feature distance, or else patch_swd."""
    output_dir: Path = Path("comparison")


def run(arguments: Sequence[str]) -> None:
    options = parse(Options, "compare", arguments)
    for sampler in options.baseline_samplers:
        check_choice("baseline sampler", sampler, options.samplers)
    models = {
        label: load_pipeline(name, options.device, options.dtype) for label, name in named(options.models).items()
    }
    first, folder = next(iter(models)), options.output_dir
    size = models[first].sample_shape[1:]
    evaluator = make_evaluator(options, size, options.device)
    rows = compare(
        *(models, options.samplers, options.steps, evaluator, folder),
        num_samples=options.num_samples,
        seed=options.seed,
        guidance_scale=options.guidance_scale,
        training_images=load_images(options, size) if any(":matched" in s for s in options.samplers) else None,
    )
    metric = options.metric or main_metric(rows[0].evaluation.scores)
    check_choice("--metric", metric, rows[0].evaluation.scores)
    baseline = [
        row for row in rows if row.model == first and row.sampler in (options.baseline_samplers or options.samplers)
    ]
    curves: dict[str, list[Any]] = {}
    for row in rows:
        curves.setdefault(f"{row.model}, {row.sampler}", []).append((row.calls, row.evaluation.scores))
    save_figure(_presentation.plot_quality(curves, describe(rows[0].evaluation)), folder / "quality.png")
    save_figure(_presentation.plot_samples(rows), folder / "samples.png")
    write_text(folder / "comparison.csv", _presentation.as_csv(rows, baseline, metric))
    results = [
        {
            "model": row.model,
            "sampler": row.sampler,
            **asdict(row.evaluation),
            "speedup": speedup(row, baseline, metric),
        }
        for row in rows
    ]
    summary = (
        f"{_presentation.as_text(rows, baseline, metric)}\n{describe(rows[0].evaluation)}\n"
        f"speedup: the fewest calls at which {first} reaches the row's {metric}, over the row's calls; "
        f"unmatched if it never does.\nWrote the table and the pictures to {folder}"
    )
    write_result(
        folder / "comparison.json", {"baseline": first, "metric": metric, "rows": results}, options.json, summary
    )
