"""Scores of a model against real images (`Evaluator`), and comparisons of models and samplers (`compare`).

The commands share two internal modules: `named_samplers` reads names such as `ddim:karras`, and `presentation`
turns a comparison into tables and figures.
"""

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
