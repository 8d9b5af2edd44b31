"""What a fit keeps of the scheduler that a pipeline came with, and the weights that it refuses."""

from typing import Any

from .._io.configs import init_defaults, named_config
from ..integration import Pipeline, SolverScheduler, denoisers
from ..solvers import FIT_KEY
from ._conversion import plain_from_config
from ._swap import is_flow


def _refuse_unfit(pipeline: Pipeline) -> None:
    name = type(pipeline.scheduler).__name__
    networks = denoisers(pipeline)
    embeds_guidance = any(getattr(network, "config", {}).get("time_cond_proj_dim") for network in networks)
    if not networks:
        raise ValueError(f"A {type(pipeline).__name__} has no `unet` or `transformer`, so it cannot be fitted.")
    if any(key.endswith("_scheduler") or key.startswith("scheduler_") for key in vars(pipeline)):
        raise ValueError(f"A {type(pipeline).__name__} runs several schedulers, so it cannot be fitted.")
    if pipeline.config.get("distillation"):
        kind = "a distilled student"
    elif embeds_guidance or any(word in name for word in ("LCM", "TCD", "SCM", "CMStochastic")):
        kind = f"a distilled consistency model (LCM or its like, here with {name})"
    elif pipeline.scheduler.config.get("invert_sigmas"):
        kind = f"a flow whose time runs backwards ({name} with invert_sigmas)"
    else:
        return
    raise ValueError(
        f"This {type(pipeline).__name__} holds {kind}. Its steps do not follow the trajectory that a solver is fitted "
        "to. Keep its own scheduler, or fit the model that it was made from."
    )


def source_config(pipeline: Pipeline) -> dict[str, Any]:
    """The config of the pipeline's scheduler, with nothing left to a default and nothing that it does not use."""
    if not hasattr(getattr(pipeline, "scheduler", None), "config") or not callable(pipeline):
        raise TypeError(f"A solver is fitted to a pipeline with a scheduler, but got a {type(pipeline).__name__}.")
    _refuse_unfit(pipeline)
    scheduler = pipeline.scheduler
    config = named_config(scheduler)
    if not isinstance(scheduler, SolverScheduler):
        # A limit on the image that only rides along from an earlier scheduler is not applied.
        options = init_defaults(type(scheduler))
        config |= {key: False for key in ("clip_sample", "thresholding") if config.get(key) and key not in options}
    try:
        plain = plain_from_config(config)
    except ValueError as error:
        cause = str(error).partition(". ")[0]
        raise ValueError(f"{cause}. No solver can be fitted to such weights: keep their own scheduler.") from error
    # A multistep flow's keys say how the pipeline calls it, and CogVideoX's betas need its own.
    keeps_own = (is_flow(config) and "shift" not in config) or "snr_shift_scale" in config
    kept = {key: value for key, value in plain.config.items() if not (keeps_own and key == "shift")}
    kept |= config if keeps_own else {}
    return {key: value for key, value in kept.items() if not key.startswith("_") and key != FIT_KEY}
