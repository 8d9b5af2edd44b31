"""The paper's theory of the reverse process, and its measurement on a trained model.

`analyze` does all of it. The linear part is in `response` and `dynamics`, and the next order in `one_loop`.
"""

from .dynamics import Propagators, ode_spectrum, propagators, recurrence_spectrum
from .one_loop import Vertex, estimate_vertex, one_loop_correction, self_energy
from .response import LinearResponse, linear_response
from .summary import ModelAnalysis, analyze

__all__ = [
    "LinearResponse",
    "ModelAnalysis",
    "Propagators",
    "Vertex",
    "analyze",
    "estimate_vertex",
    "linear_response",
    "ode_spectrum",
    "one_loop_correction",
    "propagators",
    "recurrence_spectrum",
    "self_energy",
]
