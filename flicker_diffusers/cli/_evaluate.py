"""`flicker-diffusers evaluate`."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass
from pathlib import Path

from accelerate import PartialState
from accelerate.utils import parse_flag_from_env
from tyro.conf import Positional

from .._config import check_count
from ..evaluation._named_samplers import SamplerSpec
from ..sampling._choice import default_steps
from ..sampling._seeded import default_options
from ._common import load_pipeline, parse, write_result
from ._scoring import ScoringOptions, describe, make_evaluator


@dataclass(frozen=True, kw_only=True)
class Options(ScoringOptions):
    """Score a model against real images. Under `accelerate launch` the ranks share the samples."""

    model: Positional[str]
    """A folder, a Hub id, or `bundled`."""
    num_inference_steps: int | None = None
    """By default the model's longest calibration, or else all its steps."""
    sampler: str = "default"
    """As for `compare`."""
    output: Path | None = None
    """A JSON file to save the result in."""


def run(arguments: Sequence[str]) -> None:
    options = parse(Options, "evaluate", arguments)
    spec = SamplerSpec.parse(options.sampler)
    if "matched" in spec.modifiers:
        raise ValueError("The `matched` start is only available in `flicker-diffusers compare`.")
    state = PartialState(cpu=parse_flag_from_env("ACCELERATE_USE_CPU"))
    device = str(state.device) if state.num_processes > 1 else options.device
    model = load_pipeline(options.model, device, options.dtype)
    defaults, steps = default_options(model), options.num_inference_steps
    steps = defaults["num_inference_steps"] or default_steps(model) if steps is None else steps
    check_count("--num_inference_steps", steps)
    pipeline, call = spec.prepare(model, steps)
    call["guidance_scale"] = defaults["guidance_scale"] if options.guidance_scale is None else options.guidance_scale
    evaluator = make_evaluator(options, pipeline.sample_shape[1:], device, distributed=True)
    result = evaluator.evaluate(pipeline, options.num_samples, options.seed, **call)
    if state.is_main_process:
        lines = [f"{name}: {value:.4g}" for name, value in result.scores.items()]
        lines += [
            describe(result),
            f"{result.num_inference_steps} steps, {result.network_calls} network calls an image",
        ]
        facts = {"model": options.model, "sampler": options.sampler, **asdict(result)}
        write_result(options.output, facts, options.json, "\n".join(lines))
    state.destroy_process_group()
