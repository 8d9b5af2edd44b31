from .distances import frechet_distance
from .evaluator import Evaluation, Evaluator, load_reference
