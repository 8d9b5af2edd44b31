"""What can be read off a pipeline: its denoisers, the process of its weights, and the layout of its latents."""

from typing import Any

import torch
from diffusers import DiffusionPipeline

from .._io.configs import init_defaults
from ..scheduler import FlickerSolverScheduler, is_flow, plain_from_config
from ..solvers import FIT_KEY, Layout

_DENOISERS = ("unet", "transformer", "transformer_2")


def denoisers(pipeline: DiffusionPipeline) -> list[torch.nn.Module]:
    found = [getattr(pipeline, name, None) for name in _DENOISERS]
    return [network for network in found if isinstance(network, torch.nn.Module)]


def latents_among(args: tuple[Any, ...], kwargs: dict[str, Any]) -> torch.Tensor:
    """Of a denoiser's arguments."""
    for name in ("hidden_states", "sample"):
        if name in kwargs:
            return kwargs[name]
    return args[0] if args else next(iter(kwargs.values()))


def _refuse_distilled(pipeline: DiffusionPipeline) -> None:
    name = type(pipeline.scheduler).__name__
    config = pipeline.scheduler.config
    embeds_guidance = any(getattr(network, "config", {}).get("time_cond_proj_dim") for network in denoisers(pipeline))
    if pipeline.config.get("distillation"):
        kind = "a distilled student"
    elif embeds_guidance or any(word in name for word in ("LCM", "TCD", "SCM", "CMStochastic")):
        kind = f"a distilled consistency model (LCM or its like, here with {name})"
    elif config.get("invert_sigmas"):
        kind = f"a flow whose time runs backwards ({name} with invert_sigmas)"
    else:
        return
    raise ValueError(
        f"This {type(pipeline).__name__} holds {kind}. Its steps do not follow the trajectory that a solver is fitted "
        "to. Keep its own scheduler, or fit the model that it was made from."
    )


def source_config(pipeline: DiffusionPipeline) -> dict[str, Any]:
    """The config of the pipeline's scheduler, with nothing left to a default and nothing that it does not use."""
    if not hasattr(getattr(pipeline, "scheduler", None), "config") or not callable(pipeline):
        raise TypeError(f"A solver is fitted to a pipeline with a scheduler, but got a {type(pipeline).__name__}.")
    _refuse_distilled(pipeline)
    scheduler = pipeline.scheduler
    config = {**scheduler.config, "_class_name": type(scheduler).__name__}
    if not isinstance(scheduler, FlickerSolverScheduler):
        # A limit on the image that only rides along from an earlier scheduler is not applied.
        options = init_defaults(type(scheduler))
        config |= {key: False for key in ("clip_sample", "thresholding") if config.get(key) and key not in options}
    try:
        plain = plain_from_config(config)
    except ValueError as error:
        cause = str(error).partition(". ")[0]
        raise ValueError(f"{cause}. No solver can be fitted to such weights: keep their own scheduler.") from error
    if is_flow(config) and "shift" not in config:  # a multistep solver's keys say how the pipeline calls it
        config = {**plain.config, **config}
        del config["shift"]
    else:
        config = dict(plain.config)
    return {key: value for key, value in config.items() if not key.startswith("_") and key != FIT_KEY}


def is_packed(pipeline: DiffusionPipeline, shape: tuple[int, ...]) -> bool:
    """Whether latents of this shape are tokens of 2×2 patches, as in Flux."""
    vae_config = getattr(getattr(pipeline, "vae", None), "config", {})
    channels = vae_config.get("latent_channels") or vae_config.get("z_dim")
    if len(shape) != 2 or not hasattr(pipeline, "transformer"):
        return False
    return shape[1] == 4 * channels if channels else type(pipeline).__name__.startswith("Flux")


def layout_of(pipeline: DiffusionPipeline, shape: tuple[int, ...]) -> Layout:
    """`shape` is that of one sample, as the scheduler gets it."""
    if is_packed(pipeline, shape):
        return Layout("packed", shape)
    has_tokens = len(shape) == 2 and hasattr(pipeline, "transformer")
    return Layout("flat" if has_tokens or not 2 <= len(shape) <= 4 else "grid", shape)
