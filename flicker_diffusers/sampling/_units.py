"""What a model's samples are in the data's own terms. A pipeline keeps it as `data_info`."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

_PICTURE_RANGES = ((0, 255), (0, 1), (-1, 1), (0, 65535))


@dataclass(frozen=True)
class Units:
    value_range: tuple[float, ...] = (0.0, 255.0)
    """The values that −1 and 1 stand for: one pair, or one for each channel."""
    sample_rate: int | None = None

    @classmethod
    def from_config(cls, info: Mapping[str, Any] | None) -> "Units":
        if info is None:
            return cls()
        return cls(tuple(info.get("value_range", cls.value_range)), info.get("sample_rate"))

    def to_config(self) -> dict[str, Any] | None:
        return None if self == Units() else {"value_range": list(self.value_range), "sample_rate": self.sample_rate}

    @property
    def is_usual(self) -> bool:
        """Whether the range is only a way to store brightness or loudness, which the reader finds by itself."""
        return self.value_range in _PICTURE_RANGES

    def _ends(self, ndim: int) -> tuple[np.ndarray, np.ndarray]:
        pairs = np.array(self.value_range).reshape(-1, 2, *[1] * (ndim - 2))
        return pairs[:, 0], pairs[:, 1]

    def to_data(self, samples: torch.Tensor) -> np.ndarray:
        """(N, C, ...) in [-1, 1] as float32 in the data's units."""
        low, high = self._ends(samples.ndim)
        share = samples.detach().cpu().double().clamp(-1, 1).numpy() / 2 + 0.5
        return (low + share * (high - low)).astype(np.float32)
