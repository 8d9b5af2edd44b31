"""`flicker-diffusers compare`."""

from dataclasses import asdict
from typing import Any

from .._display.plotting import save_figure
from .._io import write_text
from .._validation import check_choice
from ..data import load_images
from ..evaluation import compare, presentation, speedup
from ..evaluation.comparison import main_metric
from ..evaluation.named_samplers import SamplerSpec
from ..training.model_data import with_model_data
from ._common import load_pipeline, named, write_result
from ._options import CompareOptions as Options
from ._scoring import describe, make_evaluator


def run(options: Options) -> None:
    for sampler in options.baseline_samplers:
        check_choice("baseline sampler", sampler, options.samplers)
    for sampler in options.samplers:
        SamplerSpec.parse(sampler)
    if options.metric is not None:
        check_choice("--metric", options.metric, presentation.TITLES)
    models = {
        label: load_pipeline(name, options.device, options.dtype) for label, name in named(options.models).items()
    }
    first = next(iter(models))
    folder = options.output_dir
    size = models[first].sample_shape[1:]
    options = with_model_data(options, options.models[0], models[first].as_model().facts)
    evaluator = make_evaluator(options, models[first], options.device)
    rows = compare(
        models,
        options.samplers,
        options.steps,
        evaluator,
        folder,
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
    save_figure(presentation.plot_quality(curves, describe(rows[0].evaluation)), folder / "quality.png", "compare")
    save_figure(presentation.plot_samples(rows), folder / "samples.png", "compare")
    write_text(folder / "comparison.csv", presentation.as_csv(rows, baseline, metric))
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
        f"{presentation.as_text(rows, baseline, metric)}\n{describe(rows[0].evaluation)}\n"
        f"speedup: the fewest calls at which {first} reaches the row's {metric}, over the row's calls; "
        f"unmatched if it never does.\nWrote the table and the pictures to {folder}"
    )
    write_result(
        "compare",
        folder / "comparison.json",
        {"baseline": first, "metric": metric, "rows": results},
        options.json,
        summary,
    )
