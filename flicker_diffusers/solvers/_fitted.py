"""The fitted solver: each step is a linear mix with its own weights for each color and band."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch

from ..process import ForwardProcess, Level
from ._base import Steps
from ._modes import Layout, Modes

_PREDICTIONS = 4


@dataclass(frozen=True)
class Mix:
    """The numbers of one step."""

    gains: torch.Tensor  # (terms, colors, bands)
    constants: torch.Tensor  # (colors, lowest modes)

    def __call__(self, terms: Sequence[torch.Tensor], modes: Modes) -> torch.Tensor:
        total = torch.zeros_like(terms[0])
        for term, gains in zip(terms, self.gains.to(total), strict=True):
            total = total.addcmul(term, gains.index_select(1, modes.bands))
        return modes.add_constants(total, self.constants.to(total))


@dataclass(frozen=True)
class Weights:
    """All the numbers of a fitted solver, for one step count.

    Attributes:
        colors: (C, C), with one principal color a column.
        entry: A step without a call, from the start to the first timestep. Not every pipeline allows one.
    """

    colors: torch.Tensor
    steps: tuple[Mix, ...]
    entry: Mix | None = None

    def to_tensors(self) -> dict[str, torch.Tensor]:
        mixes = {str(index): mix for index, mix in enumerate(self.steps)}
        if self.entry is not None:
            mixes["entry"] = self.entry
        parts = {f"{name}.{part}": value for name, mix in mixes.items() for part, value in vars(mix).items()}
        return {"colors": self.colors, **parts}

    @classmethod
    def from_tensors(cls, tensors: dict[str, torch.Tensor], count: int) -> "Weights":
        def mix(name: object) -> Mix:
            return Mix(tensors[f"{name}.gains"], tensors[f"{name}.constants"])

        entry = mix("entry") if "entry.gains" in tensors else None
        return cls(tensors["colors"], tuple(map(mix, range(count))), entry)


class History:
    """What a step mixes, in modes: the noise n, the image D, the last three changes of D, and then the start."""

    def __init__(self) -> None:
        self._start: torch.Tensor | None = None
        self._predictions: list[torch.Tensor] = []

    def terms(self, sample: torch.Tensor, clean: torch.Tensor, level: Level) -> list[torch.Tensor]:
        if self._start is None:
            self._start = sample
        is_full = len(self._predictions) == _PREDICTIONS
        self._predictions = [clean, *self._predictions[: _PREDICTIONS - 1]]
        noise = (sample - level.signal * clean) / level.noise
        changes = [newer - older for newer, older in zip(self._predictions, self._predictions[1:], strict=False)]
        # Until a prediction has been dropped, the other terms span the start.
        return [noise, clean, *changes, self._start - noise] if is_full else [noise, clean, *changes]


class FittedSteps(Steps):
    """x' = w₀ n + w₁ D + Σⱼ wⱼ₊₁ (Dⱼ₋₁ − Dⱼ) + w₅ (x_first − n) + c, in each mode.

    D = D₀ is the predicted image, Dⱼ the one of j steps ago, and n the noise that leads from D to x. The weights
    depend on the step, the mode's color and its band. w₀ = b' and w₁ = a' alone would be DDIM.
    """

    def __init__(self, process: ForwardProcess, timesteps: Sequence[float], layout: Layout, weights: Weights) -> None:
        super().__init__(process, timesteps)
        self._layout = layout
        self._weights = weights
        self._history = History()
        self._modes: Modes | None = None

    def _modes_like(self, sample: torch.Tensor) -> Modes:
        if self._modes is None:
            self._modes = Modes(self._layout, self._weights.colors, sample)
        return self._modes

    @property
    def moves_start(self) -> bool:
        return self._weights.entry is not None

    def enter(self, start: torch.Tensor) -> torch.Tensor:
        if self._weights.entry is None:
            return start
        modes = self._modes_like(start)
        return modes.to_sample(self._weights.entry([modes.of(start)], modes))

    def advance(self, index: int, sample: torch.Tensor, clean: torch.Tensor) -> torch.Tensor:
        modes = self._modes_like(sample)
        terms = self._history.terms(modes.of(sample), modes.of(clean), self.levels[index])
        result = modes.to_sample(self._weights.steps[index](terms, modes))
        return self.process.clip(result) if index == len(self.timesteps) - 1 else result
