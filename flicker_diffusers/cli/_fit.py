"""`flicker-diffusers fit`."""

import inspect
from dataclasses import asdict
from pathlib import Path
from typing import Any

import torch
from diffusers import DiffusionPipeline

from .._hardware import pick_device
from .._io import read_lines
from ..hub import CARD, is_own_model, load_stock, resolve_model, save_stock, write_card
from ..pipeline import FlickerDDPMPipeline
from ..scheduler import FlickerSolverScheduler
from ._common import model_target, write_result
from ._options import FitOptions as Options

_PROMPTS_A_CALL = 8
_IMAGES_A_CALL = 32
_DIT_CLASSES = 1000


def _load(model: Path | str, dtype: torch.dtype | None) -> DiffusionPipeline:
    if is_own_model(model):
        return FlickerDDPMPipeline.from_pretrained(model, dtype=dtype)
    return load_stock(model, dtype)


def _spread(values: list[Any], count: int) -> list[Any]:
    """`count` of the values, evenly from all of them."""
    return [values[index * len(values) // count] for index in range(count)]


def _call(options: Options, pipeline: DiffusionPipeline, prompts: list[str]) -> dict[str, Any]:
    name = type(pipeline).__name__
    takes = inspect.signature(pipeline.__call__).parameters
    if "prompt" in takes and not prompts:
        raise ValueError(f"A {name} needs prompts. Pass --prompts with a text file of some that you will use.")
    count = options.batch_size or (_PROMPTS_A_CALL if prompts else _IMAGES_A_CALL)
    call: dict[str, Any] = {"batch_size": count}
    if prompts:
        call = {"prompt": _spread(prompts, count)}
    elif isinstance(pipeline, FlickerDDPMPipeline):
        model = pipeline.as_model()
        call |= {"class_labels": model.classes.cycle(0, count), "guidance_scale": model.facts.guidance_scale}
    elif "class_labels" in takes:
        call = {"class_labels": _spread(list(range(_DIT_CLASSES)), count)}

    given = {"guidance_scale": options.guidance_scale, "height": options.height, "width": options.width}
    call |= {key: value for key, value in given.items() if value is not None}
    for key in call.keys() - takes.keys():
        flag = "prompts" if key == "prompt" else key
        raise ValueError(f"A {name} takes no `{key}`. Leave --{flag} out.")
    return call


def run(options: Options) -> None:
    target, _ = model_target(options.model, options.output_dir, options.overwrite)
    prompts = read_lines(options.prompts) if options.prompts else []
    model = resolve_model(options.model)
    pipeline = _load(model, getattr(torch, options.dtype)).to(pick_device(options.device))
    call = _call(options, pipeline, prompts)
    call["generator"] = torch.Generator().manual_seed(options.seed)
    scheduler = FlickerSolverScheduler.fit(pipeline, options.steps, max_evaluations=options.max_evaluations, **call)

    del pipeline
    saved = _load(model, None)  # again, so that --dtype does not round the saved weights
    saved.scheduler = scheduler
    if isinstance(saved, FlickerDDPMPipeline):
        saved.save_pretrained(target)
        if (target / CARD).exists():
            write_card(saved.as_model(), target, target.resolve().name)
    else:
        save_stock(saved, target)
    verdicts = {calls: asdict(verdict) | {"wins": verdict.wins} for calls, verdict in scheduler.verdicts.items()}
    write_result("fit", None, {"model": str(target), "steps": verdicts}, options.json, f"Saved in {target}")
