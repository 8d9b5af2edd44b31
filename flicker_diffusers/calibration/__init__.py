"""Fit a few-step sampler to a trained model, without changing its weights: `calibrate`.

Distillation shares two internal modules: `critic` compares samples with real images, and `timestep_search` finds
timesteps by their noise level.
"""

from .fit import CalibrationResult, calibrate

__all__ = ["CalibrationResult", "calibrate"]
