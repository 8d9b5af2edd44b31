"""`flicker-diffusers evaluate`."""

from contextlib import suppress
from dataclasses import asdict

from accelerate import PartialState
from accelerate.utils import parse_flag_from_env

from ..data import MissingSplitError, load_images
from ..evaluation.named_samplers import SamplerSpec
from ..training.model_data import with_model_data
from ._common import load_pipeline, write_result
from ._options import EvaluateOptions as Options
from ._scoring import describe, make_evaluator


def run(options: Options) -> None:
    spec = SamplerSpec.parse(options.sampler)
    if "matched" in spec.modifiers:
        raise ValueError("The `matched` start is only available in `flicker-diffusers compare`.")
    state = PartialState(cpu=parse_flag_from_env("ACCELERATE_USE_CPU"))
    device = str(state.device) if state.num_processes > 1 else options.device
    model = load_pipeline(options.model, device, options.dtype).as_model()
    defaults = model.default_options()
    steps = options.num_inference_steps
    if steps is None:
        steps = defaults["num_inference_steps"] or model.default_steps
    pipeline, call = spec.prepare(model, steps)
    call["guidance_scale"] = defaults["guidance_scale"] if options.guidance_scale is None else options.guidance_scale
    options = with_model_data(options, options.model, model.facts)
    training = None
    if options.check_copies:
        with suppress(MissingSplitError):
            training = load_images(options, model.sample_shape[1:])
    evaluator = make_evaluator(options, pipeline, device, distributed=True, training_images=training)
    result = evaluator.evaluate(pipeline, options.num_samples, options.seed, **call)
    if state.is_main_process:
        lines = [f"{name}: {value:.4g}" for name, value in result.scores.items()]
        if result.precision is not None:
            lines += [f"precision: {result.precision:.3f}", f"recall: {result.recall:.3f}"]
        if copies := result.copies:
            lines.append(
                f"copies of training images: {copies.share:.1%} of the samples, against "
                f"{copies.real_share:.1%} of real "
                f"images; median distance {copies.distance:.3f}, against {copies.real_distance:.3f}"
            )
        lines += [
            describe(result),
            f"{result.num_inference_steps} steps, {result.network_calls} network calls an image",
        ]
        facts = {"model": options.model, "sampler": options.sampler, **asdict(result)}
        write_result("evaluate", options.output, facts, options.json, "\n".join(lines))
    state.destroy_process_group()
