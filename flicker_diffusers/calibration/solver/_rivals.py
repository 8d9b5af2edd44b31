"""The best stock solver. There are too many to run, so a stand-in for the network picks the few that are."""

import math
from dataclasses import replace
from functools import partial

import torch

from ...solvers import Modes, Steps, StockSolver, StockSteps, Verdict
from ._trajectories import Trajectories

# The best solver of so many grids is run, and then so many solvers on the grid that won.
_GRIDS_RUN = 4
_SOLVERS_RUN = 3
_MODES_OF_A_BAND = 64
_MATCH_CALLS = 5  # for each fitted step


class _StandIn:
    """The network near its trajectories: D(x) = D* + J (x − x*), with one slope J for each stop, color and band.

    It works on a sample of the modes, each scaled to stand for its share of its band.
    """

    def __init__(self, trajectories: Trajectories, modes: Modes) -> None:
        self._trajectories = trajectories
        members = [(modes.bands == band).nonzero()[:, 0] for band in modes.bands.unique()]
        kept = [band[:: math.ceil(len(band) / _MODES_OF_A_BAND)] for band in members]
        scales = [
            torch.full((len(some),), math.sqrt(len(band) / len(some)))
            for band, some in zip(members, kept, strict=True)
        ]
        sizes = [len(some) for some in kept]

        def reduced(x: torch.Tensor) -> torch.Tensor:
            return modes.of(x)[..., torch.cat(kept)] * torch.cat(scales)

        def slopes(sample: torch.Tensor, clean: torch.Tensor) -> torch.Tensor:
            sample = sample - sample.mean(0)
            products = (sample * clean).sum(0).split(sizes, -1)
            powers = sample.square().sum(0).split(sizes, -1)
            ratios = [p.sum(-1) / (q.sum(-1) + 1e-30) for p, q in zip(products, powers, strict=True)]
            return torch.stack(ratios, -1).clamp(min=0).repeat_interleave(torch.tensor(sizes), -1)

        self._samples = [reduced(trajectories.node(node, "sample")) for node in range(trajectories.nodes)]
        self._cleans = [reduced(trajectories.node(node, "clean")) for node in range(trajectories.nodes)]
        self._slopes = list(map(slopes, self._samples, self._cleans))
        self._finals = reduced(trajectories.finals)

    def _at(self, nodes: list[torch.Tensor], timestep: float, points: int) -> torch.Tensor:
        blend = self._trajectories.blend(timestep, points)
        return torch.stack([weight * nodes[node] for node, weight in blend.items()]).sum(0)

    def error_of(self, steps: Steps) -> float:
        sample = self._samples[0]
        for index, timestep in enumerate(steps.timesteps):
            offset = sample - self._at(self._samples, timestep, 4)
            clean = self._at(self._cleans, timestep, 2) + self._at(self._slopes, timestep, 2) * offset
            sample = steps.advance(index, sample, clean)
        return float((sample - self._finals).square().mean().nan_to_num(math.inf, math.inf))


class Rivals:
    """Judges on the trajectories `held_out`. The stand-in is made from `fitted`."""

    def __init__(self, solvers: list[StockSolver], fitted: Trajectories, held_out: Trajectories, modes: Modes) -> None:
        self._process = fitted.process
        self._solvers = solvers
        self._stand_in = _StandIn(fitted, modes)
        self._held_out = held_out
        self._measured: dict[tuple[StockSolver, int], float] = {}

    def _ranked(self, count: int) -> list[StockSolver]:
        """By the stand-in's errors, with the best solver of each grid first: it is least sure of grids."""
        unclipped = replace(self._process, clipping=None)
        errors = {}
        for solver in self._solvers:
            steps = StockSteps(unclipped, solver, count)
            if steps.levels[0].signal > 0 or unclipped.prediction != "epsilon":
                errors[solver] = float(f"{self._stand_in.error_of(steps):.3g}")  # so rounding breaks no tie
        ranked = sorted(errors, key=errors.__getitem__)
        leaders = {solver.grid: solver for solver in reversed(ranked)}
        return sorted(ranked, key=lambda solver: leaders[solver.grid] != solver)

    def _best(self, count: int, candidates: list[StockSolver]) -> tuple[StockSolver, float]:
        for solver in candidates:
            if (solver, count) not in self._measured:
                new_steps = partial(StockSteps, self._process, solver, count)
                self._measured[solver, count] = self._held_out.error_of(new_steps)
        winner = min(candidates, key=lambda solver: float(f"{self._measured[solver, count]:.4g}"))
        return winner, self._measured[winner, count]

    def winner(self, count: int) -> tuple[StockSolver, float]:
        ranked = self._ranked(count)
        leader, _ = self._best(count, ranked[:_GRIDS_RUN])
        on_its_grid = [solver for solver in ranked if solver.grid == leader.grid]
        return self._best(count, [leader, *on_its_grid[:_SOLVERS_RUN]])

    def verdict(self, count: int, error: float, stock: StockSolver, stock_error: float, extra_calls: int) -> Verdict:
        """`extra_calls` are spent before any solver's first step."""
        matched, matched_count = self._matched(count, error, stock, stock_error)
        return Verdict(count + extra_calls, error, stock, stock_error, matched, matched_count + extra_calls)

    def _matched(self, count: int, error: float, stock: StockSolver, stock_error: float) -> tuple[StockSolver, int]:
        """Search for the most calls at which a stock solver is no closer. Its error falls about as calls^-1.5."""
        matched = stock
        behind = count
        ahead = min(3 * count, self._held_out.nodes - 1) + 1
        calls_left = _MATCH_CALLS * count
        last_count = count
        last_error = stock_error
        while error < stock_error < math.inf and ahead - behind > 1:
            guess = int(last_count * (last_error / max(error, 1e-12)) ** (1 / 1.5))
            guess = min(max(guess, behind + 1), ahead - 1, 2 * behind)
            if guess > calls_left:
                break
            calls_left -= guess
            solver, last_error = self._best(guess, self._ranked(guess)[:1])
            last_count = guess
            if last_error >= error:
                matched = solver
                behind = guess
            else:
                ahead = guess
        return matched, behind
