"""The arguments of a pipeline's call, and the same call for fewer images."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

# The arguments whose length is the batch, in the order in which pipelines look at them.
_BATCHES = ("prompt", "prompt_embeds", "class_labels", "image")
_REPEATS = ("num_images_per_prompt", "num_videos_per_prompt", "num_waveforms_per_prompt")
_PICTURES = ("image", "control_image", "class_labels")


def _length(value: Any) -> int | None:
    if isinstance(value, torch.Tensor | np.ndarray):
        return len(value) if value.ndim else None
    return len(value) if isinstance(value, list | tuple) else None


@dataclass(frozen=True)
class Call:
    """Keyword arguments. A row is one prompt or label, with whatever else belongs to it."""

    arguments: dict[str, Any]

    @property
    def rows(self) -> int:
        for name in _BATCHES:
            value = self.arguments.get(name)
            if isinstance(value, str):
                break
            if length := _length(value):
                return length
        return 1

    @property
    def _repeats(self) -> tuple[str | None, int]:
        """The argument that makes several images of each row, and its value."""
        names = _REPEATS if self.rows > 1 else (*_REPEATS, "batch_size")
        return next(((name, self.arguments[name]) for name in names if self.arguments.get(name)), (None, 1))

    @property
    def images(self) -> int:
        return self.rows * self._repeats[1]

    def at_most(self, images: int, from_end: bool = False) -> "Call":
        """The call on up to so many images. Rows come in a fixed shuffle, so its two ends share as few as they can."""
        order = np.random.default_rng(0).permutation(self.rows).tolist()
        chosen = sorted((order[::-1] if from_end else order)[:images])
        arguments = {name: self._chosen(name, value, chosen) for name, value in self.arguments.items()}
        name, repeats = self._repeats
        if name is not None:
            arguments[name] = min(repeats, images // len(chosen))
        if self.rows > 1 and "batch_size" in arguments:
            arguments["batch_size"] = len(chosen)
        return Call(arguments)

    def _chosen(self, name: str, value: Any, rows: Sequence[int]) -> Any:
        has_rows = "prompt" in name or name in _PICTURES
        if not has_rows or len(rows) == self.rows or _length(value) != self.rows:
            return value
        return [value[row] for row in rows] if isinstance(value, list | tuple) else value[list(rows)]
