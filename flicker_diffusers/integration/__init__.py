"""Everything that knows a stock pipeline: its arguments, its networks, and the layout of its latents.

`SolverScheduler` is the scheduler that such a pipeline steps, and `Driver` runs any solver through its own call.
"""

from ._adapter import SolverScheduler
from ._calls import Call
from ._driver import DrivenScheduler, Driver, not_from_noise
from ._handover import Handover
from ._layouts import layout_like, layout_of
from ._pipelines import Caller, Pipeline, denoisers, latents_among
from ._weights import compare_weights, is_untouched, sample_weights

__all__ = [
    "Call",
    "Caller",
    "DrivenScheduler",
    "Driver",
    "Handover",
    "Pipeline",
    "SolverScheduler",
    "compare_weights",
    "denoisers",
    "is_untouched",
    "latents_among",
    "layout_like",
    "layout_of",
    "not_from_noise",
    "sample_weights",
]
