"""`flicker-diffusers calibrate`."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from tyro.conf import Positional

from .._files import read_json, write_json
from .._format import FORMAT_KEY
from ..calibration import calibrate
from ..data import load_images
from ..hub import _card
from ..hub._layout import INDEX
from ._common import load_pipeline, parse, write_result
from ._scoring import ScoringOptions, describe, make_evaluator


@dataclass(frozen=True, kw_only=True)
class Options(ScoringOptions):
    """Fit a few-step sampler on the training images, save it with the model, and score it on the test images."""

    model: Positional[str]
    """A folder, a Hub id, or `bundled`."""
    steps: tuple[int, ...] = (10,)
    """One or more step counts."""
    iterations: int = 80
    fit_batch_size: int = 48
    keep_if_worse: bool = False
    """Save a fit even if it is worse than the plain sampler on held-out training images."""
    features: str | None = "none"
    """The extractor for the scores, as for `evaluate`. The fit does not use it."""
    num_samples: int = 1000
    """Samples for the scores before and after. 0 skips them."""
    output_dir: Path | None = None
    """Save a calibrated copy here. By default the calibration is added to MODEL's own folder."""


def _target(options: Options) -> tuple[Path, bool]:
    """Where to save, and whether that folder already holds this model."""
    index, target = Path(options.model, INDEX), options.output_dir or Path(options.model)
    if target.resolve() == Path(options.model).resolve():
        if not index.is_file() or FORMAT_KEY not in read_json(index):
            raise ValueError(
                f"{options.model} is not a local Flicker pipeline to add to. Pass --output_dir for a copy."
            )
        return target, True
    if (target / INDEX).exists():
        raise FileExistsError(
            f"{target} already holds a pipeline. Calibrate that one, or choose another --output_dir."
        )
    return target, False


def run(arguments: Sequence[str]) -> None:
    options = parse(Options, "calibrate", arguments)
    pipeline = load_pipeline(options.model, options.device, options.dtype)
    (target, in_place), size = _target(options), pipeline.sample_shape[1:]
    dataset = load_images(options, size)
    evaluator = make_evaluator(options, size, options.device) if options.num_samples else None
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
            lines.append(f"{steps} steps: not kept, since the plain sampler was better on held-out images")
            continue
        write_json(target / INDEX, read_json(target / INDEX) | {"calibrations": pipeline.config.calibrations})
        if (target / _card.CARD).exists():
            _card.write(pipeline, target, target.resolve().name)
        lines.append(f"{steps} steps at timesteps {fit.timesteps}, guidance {fit.guidance_scale:g}")
        if evaluator is not None:
            call: dict[str, Any] = {"num_inference_steps": steps, "guidance_scale": fit.guidance_scale}
            before, after = (
                evaluator.evaluate(pipeline, options.num_samples, use_calibration=on, **call) for on in (False, True)
            )
            results[steps] |= {"before": asdict(before), "after": asdict(after)}
            lines += [f"  {name}: {value:.4g} -> {after.scores[name]:.4g}" for name, value in before.scores.items()]
            lines.append(f"  {describe(after)}")
    write_result(
        None, {"model": str(target), "steps": results}, options.json, "\n".join([*lines, f"Saved in {target}"])
    )
