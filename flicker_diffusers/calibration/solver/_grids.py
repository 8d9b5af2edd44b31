"""The search for timesteps. A grid is evenly spaced in a power of the angle φ, from its first angle to its last."""

from collections.abc import Callable
from typing import TypeVar

import numpy as np

from ...process import Level
from ...solvers import Ladder, angle_of

T = TypeVar("T")
Shape = tuple[int, int, int]

# The choices of the last angle, in units of an even step; of the share of an even step that is skipped at the top;
# and of the power.
_LAST = (0.1, 0.18, 0.3, 0.45, 0.65, 0.9, 1.2)
_SKIPPED = (0.0, 0.15, 0.35, 0.6, 0.9, 1.3)
_POWERS = (0.25, 0.6, 1.0, 1.45, 2.0)
# The choices in the order in which they are tried, each with the direction that more often helps.
_WALKS = ((2, 1), (1, -1), (0, -1))
# A grid must win by this share and this much, so that rounding decides nothing.
_MARGIN = 0.01
_LEAST_GAIN = 1e-5


def _grid(ladder: Ladder, count: int, shape: Shape) -> list[float]:
    top = ladder.angles[-1]
    step = top / max(count, 2)
    power = _POWERS[shape[2]]
    first = top - step * _SKIPPED[shape[1]]
    last = min(first, step * _LAST[shape[0]])
    return ladder.at_angles(np.linspace(first**power, last**power, count) ** (1 / power))


def _first_guess(count: int) -> Shape:
    """The more steps there are, the more of them can be spared for the fine detail."""
    last = 4 if count <= 4 else 3
    return (2 if count > 6 else last, 1, 2)


def search(
    ladder: Ladder, stock_levels: list[Level], trials: int, attempt: Callable[[list[float]], tuple[T, float]]
) -> tuple[list[float], T]:
    """Walk downhill along one choice at a time, with at most `trials` attempts. Each gives a result and its error.

    The grid of the best stock solver is tried too. The fit can nearly repeat that solver there, so it seldom loses.
    """
    count = len(stock_levels)
    tried: dict[tuple[float, ...], tuple[T, float]] = {}

    def error(shape: Shape) -> float:
        return error_on(tuple(_grid(ladder, count, shape)))

    def error_on(grid: tuple[float, ...]) -> float:
        if grid not in tried and len(tried) < trials:
            tried[grid] = attempt(list(grid))
        return tried[grid][1] if grid in tried else np.inf

    def walk(shape: Shape, axis: int, direction: int) -> Shape:
        while 0 <= shape[axis] + direction < len((_LAST, _SKIPPED, _POWERS)[axis]):
            last, skipped, power = (index + direction * (own == axis) for own, index in enumerate(shape))
            if not error((last, skipped, power)) < (1 - _MARGIN) * error(shape) - _LEAST_GAIN:
                break
            shape = (last, skipped, power)
        return shape

    best = _first_guess(count)
    error(best)
    stock_grid = ladder.at_angles(map(angle_of, stock_levels))
    stock_error = error_on(tuple(stock_grid))
    for axis, direction in _WALKS * 2:
        forward = walk(best, axis, direction)
        best = forward if forward != best else walk(best, axis, -direction)
    grid = stock_grid if stock_error < (1 - _MARGIN) * error(best) - _LEAST_GAIN else _grid(ladder, count, best)
    return grid, tried[tuple(grid)][0]
