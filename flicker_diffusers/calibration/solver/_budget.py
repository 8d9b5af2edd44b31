"""How a fit spends its network calls. A call here is one step of one image, with any guidance."""

from collections.abc import Sequence
from dataclasses import dataclass

_HELD_OUT_SHARE = 0.25
_FEWEST_TRIALS = 6
_FEWEST_STARTS = 6
_FEWEST_CONVERGED_STEPS = 28
# The calls of the verdict, for each held-out start and each fitted step.
_VERDICT_CALLS = 12


@dataclass(frozen=True)
class Budget:
    """The plan for all counts.

    Attributes:
        calls: What one count may take.
        converged_steps: The length of a trajectory.
    """

    calls: int
    converged_steps: int
    fitted_starts: int
    held_out_starts: int

    @classmethod
    def of(cls, calls: int, counts: Sequence[int], most_steps: int) -> "Budget":
        steps = min(max(_FEWEST_CONVERGED_STEPS, 3 * max(counts)), most_steps)
        calls_a_step = _HELD_OUT_SHARE * _VERDICT_CALLS + (1 - _HELD_OUT_SHARE) * _FEWEST_TRIALS
        calls_a_start = steps / len(counts) + max(4, *counts) * calls_a_step
        starts = max(_FEWEST_STARTS, int(calls / calls_a_start))
        held_out = max(2, round(starts * _HELD_OUT_SHARE))
        return cls(calls, steps, starts - held_out, held_out)

    def trials(self, count: int, spent: float, fitted: int, held_out: int) -> int:
        """How many grids can be tried for a count, whose share of the calls so far is `spent`."""
        left = self.calls - spent - _VERDICT_CALLS * count * held_out
        return max(1, int(left / (count * fitted)))
