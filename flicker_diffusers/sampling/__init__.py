"""Samplers of a `Model`: a process, a network, and the facts saved with them. Nothing here knows a pipeline.

`choose_sampler` makes a `Sampler` for one `Request`, and `denoise` runs it on a `GuidedNetwork`.
"""

from ._base import Network, RuleSampler, Sampler
from ._batch import batch_of, image_generators, postprocess
from ._calibrated import CalibratedSampler, Plan, fingerprint, radial_bands
from ._choice import Request, choose_sampler
from ._classes import Classes, Labels
from ._loop import CALLBACK_TENSORS, Observer, StepTensors, denoise
from ._model import Model, SavedFacts, sample_shape_of
from ._network import GuidedNetwork
from ._solvers import PureStartWarning
from ._student import Student
from ._units import Units

__all__ = [
    "CALLBACK_TENSORS",
    "CalibratedSampler",
    "Classes",
    "GuidedNetwork",
    "Labels",
    "Model",
    "Network",
    "Observer",
    "Plan",
    "PureStartWarning",
    "Request",
    "RuleSampler",
    "Sampler",
    "SavedFacts",
    "StepTensors",
    "Student",
    "Units",
    "batch_of",
    "choose_sampler",
    "denoise",
    "fingerprint",
    "image_generators",
    "postprocess",
    "radial_bands",
    "sample_shape_of",
]
