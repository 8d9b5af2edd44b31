"""`choose_sampler`: the one place that decides how a model is sampled."""

import copy
import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from diffusers import SchedulerMixin

from .._validation import counted
from ..noise import DataMoments
from ..scheduler import FlickerDDPMScheduler, FlickerSolverScheduler, OwnScheduler, is_flow, own_scheduler
from ._base import RuleSampler, Sampler
from ._calibrated import Plan, fingerprint
from ._fitted import FittedSampler
from ._model import Model
from ._solvers import SOLVERS, SolverSampler
from ._student import Student

logger = logging.getLogger(__name__)

# Stock schedulers whose step is one of our own rules.
_PLAIN = ("DDPMScheduler", "FlowMatchEulerDiscreteScheduler")


@dataclass(frozen=True)
class Request:
    """The arguments of a call that choose its sampler."""

    num_inference_steps: int | None = None
    timesteps: Sequence[float] | None = None
    eta: float = 0.0
    use_calibration: bool = True
    guidance_scale: float = 1.0
    is_edit: bool = False

    @classmethod
    def among(cls, options: Mapping[str, Any]) -> "Request":
        return cls(**{key: value for key, value in options.items() if key in cls.__dataclass_fields__})


def _kinds(scheduler: SchedulerMixin) -> set[str]:
    return {cls.__name__ for cls in type(scheduler).__mro__}


def _check_scheduler(scheduler: SchedulerMixin, eta: float) -> None:
    kinds = _kinds(scheduler)
    name = type(scheduler).__name__
    is_fitted = isinstance(scheduler, FlickerSolverScheduler)
    if not is_fitted and is_flow(scheduler.config) and "FlowMatchEulerDiscreteScheduler" not in kinds:
        raise ValueError(
            f"FlickerDDPMPipeline cannot run {name} on flow-matching weights. For a multistep solver, load the model "
            "again and set pipe.scheduler = FlickerFlowMatchScheduler.from_config(pipe.scheduler.config, "
            "second_order=True)."
        )
    if not is_fitted and kinds.isdisjoint(SOLVERS + _PLAIN):
        raise ValueError(
            f"FlickerDDPMPipeline cannot run {name}. Load the model again, and make FlickerDDPMScheduler or one of "
            f"DDPMScheduler, {', '.join(SOLVERS)} with from_config(pipe.scheduler.config)."
        )
    if eta and ("DDIMScheduler" not in kinds or not 0 <= eta <= 1):
        raise ValueError(
            f"eta={eta} is DDIM's share of fresh noise: it needs DDIMScheduler and a value from 0 to 1. "
            "The noise exponent is the scheduler's noise_eta."
        )
    for option in ("use_dynamic_shifting", "invert_sigmas"):
        if is_flow(scheduler.config) and scheduler.config.get(option):
            raise ValueError(f"FlickerDDPMPipeline does not support {option}. Use the pipeline of these weights.")


def _grid(own: OwnScheduler, steps: int | None, timesteps: Sequence[float] | None) -> list[Any]:
    if timesteps is not None and steps is not None:
        raise ValueError("Pass either `num_inference_steps` or `timesteps`, and not both.")
    if timesteps is not None:
        return own.process.schedule.checked(timesteps)
    private = copy.copy(own)
    private.set_timesteps(steps)
    return private.timesteps.tolist()


def _plan(saved: Mapping[str, Any] | None, own: OwnScheduler, shape: Sequence[int]) -> Plan | None:
    if saved is None:
        return None
    plan = Plan.from_config(saved)
    if saved["fingerprint"] == fingerprint(own, shape):
        return plan
    logger.warning("The saved calibration was fitted for another size or scheduler config. Not using it.")
    return None


def _saved_start(own: OwnScheduler, shape: Sequence[int]) -> DataMoments | None:
    return None if own.start is None else own.start.moments_for(tuple(shape))


def _student_sampler(model: Model, saved: Mapping[str, Any], shape: Sequence[int], request: Request) -> Sampler:
    scheduler = model.scheduler
    student = Student.from_config(saved)
    count = len(student.timesteps)
    asked = request.num_inference_steps
    made_for = f"This model was distilled for {counted(count, 'step')}"
    if asked not in (None, count) or request.timesteps is not None:
        given = f"num_inference_steps={asked!r}" if request.timesteps is None else "`timesteps`"
        raise ValueError(f"{made_for} at its own timesteps, but got {given}. Leave it out, or sample the teacher.")
    if request.guidance_scale != 1:
        raise ValueError(
            f"{made_for}, with the guidance {student.guidance_scale:g} folded in, but got guidance_scale="
            f"{request.guidance_scale}. Leave it out, or distil again with another --guidance_scale."
        )
    if tuple(shape) != model.sample_shape:
        raise ValueError(f"{made_for} at the shape {model.sample_shape}, but got {tuple(shape)}. Use that shape.")
    is_own = isinstance(scheduler, OwnScheduler) and not scheduler.config.second_order
    if not is_own or saved["fingerprint"] != fingerprint(scheduler, shape):
        raise ValueError(
            f"{made_for} of its own sampler, which this {type(scheduler).__name__} would replace. Load the model "
            "again and keep its scheduler."
        )
    return student.sampler(scheduler.process)


def _fitted_sampler(
    scheduler: FlickerSolverScheduler,
    own: OwnScheduler,
    shape: Sequence[int],
    request: Request,
    calibrations: Mapping[str, Any],
) -> Sampler:
    """The fit where it serves; else a calibration for that count; else the plain multistep rule."""
    steps = request.num_inference_steps
    any_plan = _plan(next(iter(calibrations.values()), None), own, shape)
    moments = any_plan.moments if any_plan else _saved_start(own, shape)
    is_whole_run = steps is not None and request.timesteps is None and not request.is_edit
    if steps is not None and is_whole_run and scheduler.serves(steps):
        return FittedSampler(scheduler, steps, moments)
    if is_whole_run and (plan := _plan(calibrations.get(str(steps)), own, shape)):
        return plan.sampler(own.process)
    grid = _grid(own, steps, request.timesteps)
    if request.is_edit:
        scheduler.warn_unfitted("editing an image")
    else:
        scheduler.warn_unfitted(counted(len(grid), "step") if is_whole_run else "a grid of your own")
    return RuleSampler(scheduler.step_rule, grid, moments)


def choose_sampler(model: Model, shape: Sequence[int], request: Request) -> Sampler:
    """A new sampler for one call on samples of `shape`, or an error that says what would work."""
    scheduler = model.scheduler
    model.check_scheduler()
    _check_scheduler(scheduler, request.eta)
    if model.facts.distillation:
        return _student_sampler(model, model.facts.distillation, shape, request)
    steps = request.num_inference_steps
    own = own_scheduler(scheduler)
    if steps is None and request.timesteps is None:
        steps = model.default_steps
    calibrations = (model.facts.calibrations or {}) if request.use_calibration else {}
    if isinstance(scheduler, FlickerSolverScheduler):
        return _fitted_sampler(scheduler, own, shape, replace(request, num_inference_steps=steps), calibrations)
    grid = _grid(own, steps, request.timesteps)
    if _kinds(scheduler).isdisjoint(_PLAIN):
        assert isinstance(own, FlickerDDPMScheduler)
        # A stock solver takes only the start, which all calibrations share.
        plan = _plan(next(iter(calibrations.values()), None), own, shape)
        custom = None if request.timesteps is None else grid
        return SolverSampler(
            scheduler, own, len(grid), custom, request.eta, plan.moments if plan else _saved_start(own, shape)
        )
    plan = _plan(calibrations.get(str(steps)), own, shape) if scheduler is own else None
    if plan is not None:
        return plan.sampler(own.process)
    return RuleSampler(own.step_rule, grid, _saved_start(own, shape))
