"""Scores of a model against real images, and comparisons of models and samplers."""

from ._copies import Copies
from .comparison import ComparisonRow, compare, speedup
from .distances import frechet_distance
from .evaluator import Evaluation, Evaluator, load_reference

__all__ = [
    "ComparisonRow",
    "Copies",
    "Evaluation",
    "Evaluator",
    "compare",
    "frechet_distance",
    "load_reference",
    "speedup",
]
