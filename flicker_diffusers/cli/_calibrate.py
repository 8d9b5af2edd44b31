"""`flicker-diffusers calibrate`."""

from dataclasses import asdict
from typing import Any

from .._hardware import check_memory
from .._io import read_json, write_json
from ..calibration import calibrate
from ..data import load_images
from ..hub import CARD, INDEX, write_card
from ..training.model_data import with_model_data
from ._common import load_pipeline, model_target, write_result
from ._options import CalibrateOptions as Options
from ._scoring import describe, make_evaluator


def run(options: Options) -> None:
    target, in_place = model_target(options.model, options.output_dir, options.overwrite)
    pipeline = load_pipeline(options.model, options.device, options.dtype)
    check_memory(pipeline.unet, pipeline.sample_shape, options.fit_batch_size, "--fit_batch_size", weight_copies=1)
    options = with_model_data(options, options.model, pipeline.as_model().facts)
    dataset = load_images(options, pipeline.sample_shape[1:])
    evaluator = make_evaluator(options, pipeline, options.device) if options.num_samples else None
    results: dict[int, dict[str, Any]] = {}
    lines = []
    for steps in options.steps:
        sizes = {"iterations": options.iterations, "batch_size": options.fit_batch_size, "seed": options.seed}
        fit = calibrate(
            pipeline,
            dataset,
            steps,
            guidance_scale=options.guidance_scale,
            keep_if_worse=options.keep_if_worse,
            **sizes,
        )
        if not in_place:  # loaded again, so that --dtype does not round the copy's weights
            load_pipeline(options.model, "cpu").save_pretrained(target)
            in_place = True
        results[steps] = asdict(fit)
        if not fit.kept:
            lines.append(f"{steps} steps: not kept, since another sampler was better on held-out images")
            continue
        write_json(target / INDEX, read_json(target / INDEX) | {"calibrations": pipeline.config.calibrations})
        if (target / CARD).exists():
            write_card(pipeline.as_model(), target, target.resolve().name)
        lines.append(f"{steps} steps at timesteps {fit.timesteps}, guidance {fit.guidance_scale:g}")
        if evaluator is not None:
            call: dict[str, Any] = {"num_inference_steps": steps, "guidance_scale": fit.guidance_scale}
            before, after = (
                evaluator.evaluate(pipeline, options.num_samples, use_calibration=on, **call) for on in (False, True)
            )
            results[steps] |= {"before": asdict(before), "after": asdict(after)}
            lines += [f"  {name}: {value:.4g} -> {after.scores[name]:.4g}" for name, value in before.scores.items()]
            lines.append(f"  {describe(after)}")
    ending = f"Saved in {target}" if any(fit["kept"] for fit in results.values()) else "No calibration was saved."
    write_result(
        "calibrate",
        None,
        {"model": str(target), "steps": results},
        options.json,
        "\n".join([*lines, ending]),
    )
