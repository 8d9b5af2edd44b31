"""The model's converged trajectories from a set of starts, and the running of other solvers from the same starts."""

import math
from collections.abc import Callable, Generator, Sequence
from functools import partial
from pathlib import Path

import numpy as np
import torch
from safetensors.torch import load, save

from ...integration import Call, Driver
from ...process.checks import non_finite
from ...solvers import ConvergedSteps, Steps, angle_of

Answer = tuple[torch.Tensor, torch.Tensor]
Asking = Generator[torch.Tensor, Answer, None]


class Trajectories:
    """A round is one call's batch of starts. The states on the way are kept in `folder`, since a video's are large.

    Attributes:
        starts: (N, ...), on the CPU, as are all tensors here.
        finals: The converged images.
    """

    def __init__(
        self, driver: Driver, call: Call, seeds: Sequence[int], grid: list[float], folder: Path, colors_start: bool
    ) -> None:
        self._driver = driver
        self._call = call
        self._seeds = seeds
        self._folder = folder
        self._colors_start = colors_start
        self.process = driver.process
        self.images = call.images * len(seeds)
        self._top = self.process.level(grid[0])
        self._angles = np.array([angle_of(self.process.level(timestep)) for timestep in grid])
        folder.mkdir()
        ends = [self._converge(seed, grid) for seed in seeds]
        self.starts = torch.cat([start for start, _ in ends])
        self.finals = torch.cat([final for _, final in ends])

    def _file(self, seed: int, node: int) -> Path:
        return self._folder / f"{seed}-{node}"

    def _run(
        self,
        seed: int,
        timesteps: list[float],
        script: Callable[[torch.Tensor], Asking],
        enter: Callable[[torch.Tensor], torch.Tensor] | None = None,
    ) -> None:
        if not self._colors_start:
            self._driver.run(self._call, seed, timesteps, script, enter)
            return

        def after_coloring(white: torch.Tensor) -> Asking:
            yield white
            yield from script(self._driver.colored(white, self._top))

        self._driver.run(self._call, seed, [timesteps[0], *timesteps], after_coloring)

    def _converge(self, seed: int, grid: list[float]) -> Answer:
        steps = ConvergedSteps(self.process, grid)
        ends = []

        def script(sample: torch.Tensor) -> Asking:
            ends.append(sample.cpu())
            for index, timestep in enumerate(grid):
                seen, clean = yield sample
                sample = steps.advance(index, seen, clean)
                if not sample.isfinite().all():
                    raise non_finite(f"at timestep {timestep:g} of the model's own trajectory")
                node = {"sample": steps.corrected, "clean": clean}
                node = {name: value.cpu().clone(memory_format=torch.contiguous_format) for name, value in node.items()}
                self._file(seed, index).write_bytes(save(node))
            ends.append(sample.cpu())

        self._run(seed, grid, script)
        return ends[0], ends[1]

    @property
    def nodes(self) -> int:
        return len(self._angles)

    def node(self, index: int, name: str) -> torch.Tensor:
        """The "sample" or the "clean" image at one stop of the trajectories."""
        return torch.cat([load(self._file(seed, index).read_bytes())[name] for seed in self._seeds])

    def blend(self, timestep: float, points: int) -> dict[int, float]:
        """The weights of the nodes in the polynomial through the `points` around a timestep."""
        angle = angle_of(self.process.level(timestep))
        points = min(points, self.nodes)
        below = int(np.searchsorted(-self._angles, -angle))
        first = int(np.clip(below - points // 2, 0, self.nodes - points))
        near = dict(enumerate(self._angles[first : first + points].tolist(), first))
        return {
            node: math.prod((angle - other) / (own - other) for index, other in near.items() if index != node)
            for node, own in near.items()
        }

    def sample_at(self, timestep: float) -> torch.Tensor:
        total = torch.zeros_like(self.starts)
        for node, weight in self.blend(timestep, 4).items():
            total += weight * self.node(node, "sample")
        return total

    def distance(self, images: torch.Tensor) -> float:
        """RMS, from the converged images."""
        return float((images - self.finals).square().mean().sqrt().nan_to_num(math.inf, math.inf))

    def error_of(self, new_steps: Callable[[], Steps]) -> float:
        """The distance at which a solver ends, in ordinary runs."""
        finals = []

        def script(steps: Steps, sample: torch.Tensor) -> Asking:
            for index in range(len(steps.timesteps)):
                seen, clean = yield sample
                sample = steps.advance(index, seen, clean)
            finals.append(sample.cpu())

        for seed in self._seeds:
            steps = new_steps()
            self._run(seed, steps.timesteps, partial(script, steps), steps.enter if steps.moves_start else None)
        return self.distance(torch.cat(finals))

    def run_together(
        self,
        timesteps: list[float],
        advance: Callable[[int, torch.Tensor, torch.Tensor], torch.Tensor],
        enter: Callable[[torch.Tensor], torch.Tensor] | None,
    ) -> torch.Tensor:
        """The last states of a run whose every step sees all starts at once. The rounds take turns in one call."""
        rounds = len(self._seeds)
        states = [self.starts if enter is None else enter(self.starts)]

        def script(_: torch.Tensor) -> Asking:
            for index in range(len(timesteps)):
                answers = []
                for batch in states[0].chunk(rounds):
                    seen, clean = yield batch
                    answers.append((seen.cpu(), clean.cpu()))
                samples, cleans = map(torch.cat, zip(*answers, strict=True))
                states[0] = advance(index, samples, cleans)

        def enter_there(start: torch.Tensor) -> torch.Tensor:
            return start if enter is None else enter(start.cpu()).to(start)

        in_turns = [timestep for timestep in timesteps for _ in range(rounds)]
        self._run(self._seeds[0], in_turns, script, None if enter is None else enter_there)
        return states[0]
