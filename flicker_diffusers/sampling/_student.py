"""What a distilled student records about the one way in which it is sampled."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import torch
from safetensors import SafetensorError

from .._io.tensors import pack, unpack
from ..noise import DataMoments, Generators
from ..process import ForwardProcess, Level
from ..process.reverse import StepRule
from ..process.start import MeasuredStart
from ._base import RuleSampler
from ._readout import shaped_image


@dataclass(frozen=True)
class Student:
    timesteps: list[float]
    guidance_scale: float
    """The teacher's guidance, which is folded into the weights."""
    moments: DataMoments | None
    gain_limit: float | None = None
    """With one, the output is read by `shaped_image`, and not as the teacher's was."""

    @property
    def format_version(self) -> int:
        return 2 if self.gain_limit is None else 3

    def image(self, process: ForwardProcess, output: torch.Tensor, sample: torch.Tensor, level: Level) -> torch.Tensor:
        """The finished image that one call predicts. The channels of a teacher's learned variance are left over."""
        plain = process.clean_from_output(output[:, : sample.shape[1]], sample, level)
        if self.gain_limit is None or self.moments is None:
            return plain
        return shaped_image(plain, sample, MeasuredStart(process, self.moments, level, sample), self.gain_limit)

    def sampler(self, process: ForwardProcess) -> RuleSampler:
        return _StudentSampler(self, process)

    def to_config(self, fingerprint: str) -> dict[str, Any]:
        start = None if self.moments is None else pack(vars(self.moments))
        facts = {"timesteps": self.timesteps, "guidance_scale": self.guidance_scale}
        shaping = {} if self.gain_limit is None else {"gain_limit": self.gain_limit}
        return facts | shaping | {"fingerprint": fingerprint, "start": start}

    @classmethod
    def from_config(cls, config: Mapping[str, Any]) -> "Student":
        try:
            moments = None if config["start"] is None else DataMoments(**unpack(config["start"]))
            return cls(list(config["timesteps"]), config["guidance_scale"], moments, config.get("gain_limit"))
        except (KeyError, TypeError, ValueError, SafetensorError) as error:
            raise ValueError(
                f"The `distillation` entry of this pipeline is damaged ({error!r}). Restore its model_index.json."
            ) from error


class _StudentSampler(RuleSampler):
    """x' = a' G(x, t) + b' z: each call predicts a finished image G, which is noised afresh for the next."""

    def __init__(self, student: Student, process: ForwardProcess) -> None:
        from_images = replace(process, prediction="sample", white_output=False)
        super().__init__(StepRule(from_images, "all"), student.timesteps, student.moments)
        self.student = student
        self.process = process

    def predicted_image(self, output: torch.Tensor, inputs: torch.Tensor, index: int) -> torch.Tensor:
        return self.student.image(self.process, output, inputs, self.levels[index])

    def advance(
        self, output: torch.Tensor, inputs: torch.Tensor, index: int, state: torch.Tensor, generator: Generators
    ) -> torch.Tensor:
        return super().advance(self.predicted_image(output, state, index), inputs, index, state, generator)
