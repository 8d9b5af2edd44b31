"""Which schedulers a fit may replace: those of the process that it was measured on.

A network does not show its betas. Its weights can stay nearly the same under others, and so can its answers: those of
an imperfect network differ more from one image to the next than from one schedule to another.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..integration import Handover, is_untouched
from ..noise import FACTOR_OPTIONS
from ..process import ForwardProcess
from ..process.angles import SAME_ANGLE, angle_of
from ._conversion import plain_from_config
from ._swap import is_flow

# Any other option only says how to step, so a fit may follow an LCM's scheduler once that LoRA is unloaded.
_OF_ANY_PROCESS = ("num_train_timesteps", "trained_noise", "predict_white_noise")
_OF_A_DDPM = (
    *("_class_name", "prediction_type", "beta_start", "beta_end", "beta_schedule", "trained_betas"),
    *("rescale_betas_zero_snr", "snr_shift_scale"),
)
_PLAIN_FLOW = {"_class_name": "FlowMatchEulerDiscreteScheduler", "shift": 1.0}


def _process(config: Mapping[str, Any]) -> ForwardProcess:
    kept = (*_OF_ANY_PROCESS, *(f"noise_{option}" for option in FACTOR_OPTIONS))
    of_its_kind = _PLAIN_FLOW if is_flow(config) else {key: config[key] for key in _OF_A_DDPM if key in config}
    return plain_from_config({key: config[key] for key in kept if key in config} | of_its_kind).process


def _noise(process: ForwardProcess) -> list[Any]:
    if process.noise is None:
        return []
    return [process.white_output, *(process.noise.config[option] for option in FACTOR_OPTIONS)]


def _angles(process: ForwardProcess) -> list[float]:
    return [angle_of(process.level(timestep)) for timestep in process.schedule.timesteps]


def _difference(fitted: ForwardProcess, config: Mapping[str, Any], with_noise: bool) -> str | None:
    try:
        own = _process(config)
    except ValueError:
        return "has a kind of schedule that no fit serves"
    if own.prediction != fitted.prediction:
        return f"has the prediction type {own.prediction}, and the fit {fitted.prediction}"
    if len(own.schedule.timesteps) != len(fitted.schedule.timesteps):
        return f"has {len(own.schedule.timesteps)} training timesteps, and the fit {len(fitted.schedule.timesteps)}"
    if not np.allclose(_angles(own), _angles(fitted), rtol=0, atol=SAME_ANGLE):
        return "has other betas than the fit"
    if with_noise and _noise(own) != _noise(fitted):
        return "has white noise, and the fit colored" if own.noise is None else "has colored noise unlike the fit's"
    return None


def check_handover(handover: Handover, fitted: ForwardProcess, weights: Mapping[str, list[float]]) -> None:
    """`weights` are the fitted ones. Where they arrive with the fit, the old scheduler was not theirs."""
    config = None if is_untouched(weights, handover.brought) else handover.config()
    if config is None:
        return
    # A base model's scheduler cannot know that a colored LoRA was loaded since.
    with_noise = not is_untouched(weights, handover.kept)
    if difference := _difference(fitted, config, with_noise):
        raise ValueError(
            f"This fit was made for another model: the pipeline's own {config.get('_class_name', 'scheduler')} "
            f"{difference}. Make a fit for this pipeline with FlickerSolverScheduler.fit. If that scheduler is wrong "
            "for these weights, first give the pipeline a right one, and then the fit."
        )
