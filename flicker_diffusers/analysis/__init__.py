"""Spectra, the fit of η, and the paper's theory of the reverse process. Results are plain dataclasses."""

from .dynamics import Propagators, ode_spectrum, propagators, recurrence_spectrum
from .fits import SpectrumFit, fit_spectrum
from .one_loop import Vertex, estimate_vertex, one_loop_correction, self_energy
from .response import LinearResponse, linear_response
from .spectra import Spectrum, measure_spectrum, noise_power, radial_average, spectral_mismatch
from .summary import ModelAnalysis, analyze

__all__ = [
    "LinearResponse",
    "ModelAnalysis",
    "Propagators",
    "Spectrum",
    "SpectrumFit",
    "Vertex",
    "analyze",
    "estimate_vertex",
    "fit_spectrum",
    "linear_response",
    "measure_spectrum",
    "noise_power",
    "ode_spectrum",
    "one_loop_correction",
    "propagators",
    "radial_average",
    "recurrence_spectrum",
    "self_energy",
    "spectral_mismatch",
]
