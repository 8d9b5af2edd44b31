"""What a distilled student records about the one way in which it is sampled."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import torch
from safetensors import SafetensorError

from ..noise.generator import Generators
from ..process import ForwardProcess
from ..process._reverse import StepRule
from ._base import RuleSampler
from ._start import DataMoments, pack, unpack


class _StudentSampler(RuleSampler):
    def advance(
        self, output: torch.Tensor, inputs: torch.Tensor, index: int, state: torch.Tensor, generator: Generators
    ) -> torch.Tensor:
        """The channels of a teacher's learned variance are left over, and untrained."""
        return super().advance(output[:, : state.shape[1]], inputs, index, state, generator)


@dataclass(frozen=True)
class Student:
    timesteps: list[float]
    guidance_scale: float
    """The teacher's guidance, which is folded into the weights."""
    moments: DataMoments | None

    def sampler(self, process: ForwardProcess) -> RuleSampler:
        """Each call predicts a finished image, which is noised afresh for the next."""
        return _StudentSampler(StepRule(process, "all"), self.timesteps, self.moments)

    def to_config(self, fingerprint: str) -> dict[str, Any]:
        start = None if self.moments is None else pack(vars(self.moments))
        facts = {"timesteps": self.timesteps, "guidance_scale": self.guidance_scale}
        return facts | {"fingerprint": fingerprint, "start": start}

    @classmethod
    def from_config(cls, config: Mapping[str, Any]) -> "Student":
        try:
            moments = None if config["start"] is None else DataMoments(**unpack(config["start"]))
            return cls(list(config["timesteps"]), config["guidance_scale"], moments)
        except (KeyError, TypeError, ValueError, SafetensorError) as error:
            raise ValueError(
                f"The `distillation` entry of this pipeline is damaged ({error!r}). Restore its model_index.json."
            ) from error
