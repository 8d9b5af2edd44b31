"""diffusers' scheduler interface, as thin adapters on a forward process and a step rule.

Beside the schedulers are the questions that a config of any class can answer: `is_colored`, `is_flow` and
`TrainedOn`.
"""

from ._conversion import OwnScheduler, own_scheduler, plain_from_config, plain_scheduler, solver_from_config
from ._guards import colored_start
from ._solver_run import predicted_image
from ._swap import TrainedOn, check_saved, format_needed, is_colored, is_flow
from .ddpm import FlickerDDPMScheduler
from .flow import FlickerFlowMatchScheduler
from .solver import FlickerSolverScheduler

__all__ = [
    "FlickerDDPMScheduler",
    "FlickerFlowMatchScheduler",
    "FlickerSolverScheduler",
    "OwnScheduler",
    "TrainedOn",
    "check_saved",
    "colored_start",
    "format_needed",
    "is_colored",
    "is_flow",
    "own_scheduler",
    "plain_from_config",
    "plain_scheduler",
    "predicted_image",
    "solver_from_config",
]
