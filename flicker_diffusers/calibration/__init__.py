"""Fit a few-step sampler to a trained model, without changing its weights."""

from .fit import CalibrationResult, calibrate

__all__ = ["CalibrationResult", "calibrate"]
