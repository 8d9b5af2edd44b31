"""`flicker-diffusers analyze`."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass
from pathlib import Path

from tyro.conf import Positional

from ..analysis import analyze
from ..analysis._report import r_squared_table, write_report
from ..data import DataSettings, load_images
from ._common import load_pipeline, named, parse, write_result


@dataclass(frozen=True, kw_only=True)
class Options(DataSettings):
    """Measure how linear each model's reverse process is, and compare it with the paper's theory."""

    models: Positional[tuple[str, ...]]
    """Folders, Hub ids, or `bundled`."""
    split: str = "train"
    num_samples: int = 512
    num_inference_steps: int = 50
    vertex_band: int = 3
    """Estimate the three-wave vertex for |k| up to this. 0 skips it."""
    vertex_points: int = 4
    """The number of images around which the vertex is estimated."""
    seed: int = 0
    device: str | None = None
    output_dir: Path = Path("analysis")
    json: bool = False
    """Print only JSON on standard output."""


def run(arguments: Sequence[str]) -> None:
    options = parse(Options, "analyze", arguments)
    pipelines = {label: load_pipeline(model, options.device) for label, model in named(options.models).items()}
    sizes = options.num_samples, options.num_inference_steps, options.vertex_band, options.vertex_points
    models = {
        label: analyze(pipeline, load_images(options, pipeline.sample_shape[1:], options.split), *sizes, options.seed)
        for label, pipeline in pipelines.items()
    }
    report = write_report(models, Path(options.source).name, options.output_dir)
    rings, rows = r_squared_table(models)
    lines = [f"Time-averaged R^2 at k = {', '.join(map(str, rings))}:"]
    lines += [f"  {'  '.join(f'{value:.3f}' for value in values)}  {name} ({probe})" for name, probe, values in rows]
    result = {"dataset": options.source, "models": {label: asdict(analysis) for label, analysis in models.items()}}
    write_result(options.output_dir / "analysis.json", result, options.json, "\n".join([*lines, f"Wrote {report}"]))
