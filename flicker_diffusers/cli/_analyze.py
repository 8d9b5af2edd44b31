"""`flicker-diffusers analyze`."""

from dataclasses import asdict
from pathlib import Path

from ..analysis.report import r_squared_table, write_report
from ..analysis.theory import analyze
from ..data import load_images
from ..training.model_data import with_model_data
from ._common import load_pipeline, named, write_result
from ._options import AnalyzeOptions as Options


def run(options: Options) -> None:
    pipelines = {label: load_pipeline(model, options.device) for label, model in named(options.models).items()}
    options = with_model_data(options, options.models[0], next(iter(pipelines.values())).as_model().facts)
    models = {
        label: analyze(
            pipeline,
            load_images(options, pipeline.sample_shape[1:], options.split),
            options.num_samples,
            options.num_inference_steps,
            options.vertex_band,
            options.vertex_points,
            options.seed,
        )
        for label, pipeline in pipelines.items()
    }
    report = write_report(models, Path(options.source).name, options.output_dir)
    rings, rows = r_squared_table(models)
    lines = [f"Time-averaged R^2 at k = {', '.join(map(str, rings))}:"]
    lines += [f"  {'  '.join(f'{value:.3f}' for value in values)}  {name} ({probe})" for name, probe, values in rows]
    result = {"dataset": options.source, "models": {label: asdict(analysis) for label, analysis in models.items()}}
    write_result(
        "analyze", options.output_dir / "analysis.json", result, options.json, "\n".join([*lines, f"Wrote {report}"])
    )
