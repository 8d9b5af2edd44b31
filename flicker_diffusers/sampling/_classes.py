"""A model's classes, and the labels by which users name them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from diffusers import ModelMixin

from .._validation import first_of

Labels = int | str | Sequence[int | str] | torch.Tensor | np.ndarray | None


def is_transformer(network: ModelMixin) -> bool:
    """Whether it is called as diffusers' DiT is: with a timestep for each image, and always with a class."""
    return getattr(network.config, "norm_type", None) == "ada_norm_zero"


@dataclass(frozen=True)
class Classes:
    """A model's classes. An embedding after the last class is the null class, which guidance needs."""

    names: tuple[str, ...]
    null: int | None
    named: bool = True

    @classmethod
    def of(cls, unet: ModelMixin, id2label: Mapping[Any, str] | None) -> "Classes":
        embeddings = getattr(unet.config, "num_class_embeds", None)
        if is_transformer(unet):
            embeddings = unet.config.num_embeds_ada_norm + 1
        if not embeddings:
            return cls((), None)
        if not id2label:
            return cls(tuple(map(str, range(embeddings - 1))), embeddings - 1, named=False)
        by_index = {int(index): name for index, name in id2label.items()}
        if sorted(by_index) != list(range(len(by_index))) or len(by_index) > embeddings:
            raise ValueError(f"id2label must number at most {embeddings} classes from 0, but has {sorted(by_index)}.")
        names = tuple(by_index[index] for index in range(len(by_index)))
        null = embeddings - 1 if len(names) < embeddings else None
        return cls(names, null)

    def indices(self, labels: Labels) -> list[int]:
        values: Any = labels.tolist() if isinstance(labels, torch.Tensor | np.ndarray) else labels
        values = values if isinstance(values, Sequence) and not isinstance(values, str) else [values]
        if not self.names:
            raise ValueError(f"This model is unconditional, but got class_labels={labels!r}. Leave them out.")
        return [self._index(value) for value in values]

    def _index(self, label: Any) -> int:
        if isinstance(label, str) and label in self.names:
            return self.names.index(label)
        if isinstance(label, int | np.integer) and 0 <= label < len(self.names):
            return int(label)
        shown = first_of(self.names, 20)
        message = f"Unknown class label {label!r}. Use an index from 0 to {len(self.names) - 1}, or: {shown}."
        if not self.named:
            message += (
                f" The last embedding, {self.null}, is taken for the null class. If this model has none, name all its "
                f"classes when you make or load the pipeline: "
                f"id2label={{i: str(i) for i in range({len(self.names) + 1})}}."
            )
        raise ValueError(message)

    def cycle(self, start: int, count: int) -> list[int] | None:
        """Balanced labels for images `start` to `start + count`; None for an unconditional model."""
        return [index % len(self.names) for index in range(start, start + count)] if self.names else None
