"""Any scheduler's forward process as one of our schedulers, and its config as a stock solver."""

from collections.abc import Mapping
from typing import Any

from diffusers import SchedulerMixin

from .._io.configs import init_defaults
from ._swap import is_colored, is_flow
from .ddpm import FlickerDDPMScheduler
from .flow import FlickerFlowMatchScheduler

OwnScheduler = FlickerDDPMScheduler | FlickerFlowMatchScheduler


def plain_scheduler(scheduler: SchedulerMixin) -> OwnScheduler:
    """A new Flicker scheduler with the forward process that any scheduler's config describes, and no more."""
    changes: dict[str, Any] = {"second_order": None}
    if not is_colored(scheduler.config):
        changes |= {"noise_eta": None, "noise_spectrum": None, "noise_high_frequency_boost": 0.0}
    cls = FlickerFlowMatchScheduler if is_flow(scheduler.config) else FlickerDDPMScheduler
    return cls.from_config(scheduler.config, **changes)


def own_scheduler(scheduler: SchedulerMixin) -> OwnScheduler:
    return scheduler if isinstance(scheduler, OwnScheduler) else plain_scheduler(scheduler)


def solver_from_config(cls: type, config: Mapping[str, Any]) -> Any:
    """`cls.from_config`, without diffusers' warning about the noise settings that ride along."""
    options = init_defaults(cls)
    solver = cls(**{key: value for key, value in config.items() if key in options})
    solver.register_to_config(**{key: value for key, value in config.items() if key not in options and key[0] != "_"})
    return solver
