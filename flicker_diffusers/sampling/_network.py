"""The network as the sampling loop sees it: class labels and classifier-free guidance are folded in."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

Labels = int | str | Sequence[int | str] | torch.Tensor | np.ndarray | None


@dataclass(frozen=True)
class Classes:
    """A model's classes. An embedding after the last class is the null class, which guidance needs."""

    names: tuple[str, ...]
    null: int | None
    named: bool = True

    @classmethod
    def of(cls, unet: Any, id2label: Mapping[Any, str] | None) -> "Classes":
        embeddings = getattr(unet.config, "num_class_embeds", None)
        if not embeddings:
            return cls((), None)
        if not id2label:
            return cls(tuple(map(str, range(embeddings - 1))), embeddings - 1, named=False)
        by_index = {int(index): name for index, name in id2label.items()}
        if sorted(by_index) != list(range(len(by_index))) or len(by_index) > embeddings:
            raise ValueError(f"id2label must number at most {embeddings} classes from 0, but has {sorted(by_index)}.")
        return cls(
            tuple(by_index[i] for i in range(len(by_index))), embeddings - 1 if len(by_index) < embeddings else None
        )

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
        shown = ", ".join(self.names[:20]) + ", ..." * (len(self.names) > 20)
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


def classes_of(pipeline: Any) -> Classes:
    return Classes.of(pipeline.unet, pipeline.config.id2label)


class GuidedNetwork:
    """(x, t) → the guided output, from one batched call."""

    def __init__(
        self,
        unet: Any,
        classes: Classes,
        labels: list[int] | None,
        guidance_scale: float,
        device: torch.device,
        dtype: torch.dtype | None = None,
    ) -> None:
        if not math.isfinite(guidance_scale) or guidance_scale < 0:
            raise ValueError(f"guidance_scale must be a finite number of at least 0, but got {guidance_scale}.")
        if guidance_scale != 1 and (labels is None or classes.null is None):
            lacking = "this model is unconditional" if not classes.names else "no class_labels were given"
            cause = lacking if labels is None else "this model has no null class: id2label names every embedding"
            raise ValueError(f"guidance_scale={guidance_scale} needs classes to guide to, but {cause}. Use 1.0.")
        if labels is None and classes.names and classes.null is None:
            raise ValueError(
                "This model has no null class, since id2label names every embedding. So it cannot sample without "
                "labels: "
                "pass class_labels."
            )
        if labels is None and classes.null is not None:
            labels = [classes.null]
        elif labels is not None and classes.null is not None and guidance_scale != 1:
            labels = labels + [classes.null] * len(labels)
        self.unet, self.scale, self.dtype = unet, guidance_scale, dtype or unet.dtype
        with torch.inference_mode(False):  # inpainting differentiates the network
            self.labels = None if labels is None else torch.tensor(labels, device=device)

    @classmethod
    def unlabelled(cls, unet: Any, classes: Classes, device: torch.device) -> "GuidedNetwork":
        """For images of unknown class: the null class, or class 0 where there is none."""
        return cls(unet, classes, [0] if classes.names and classes.null is None else None, 1.0, device)

    def __call__(self, sample: torch.Tensor, timestep: torch.Tensor | float) -> torch.Tensor:
        inputs, timestep = sample.to(self.dtype), torch.as_tensor(timestep, device=sample.device)
        if self.labels is None:
            return self.unet(inputs, timestep).sample.to(sample.dtype)
        if self.scale != 1:
            inputs, timestep = torch.cat([inputs, inputs]), timestep.repeat(2) if timestep.ndim else timestep
        output = self.unet(inputs, timestep, class_labels=self.labels.expand(len(inputs))).sample.to(sample.dtype)
        if self.scale == 1:
            return output
        conditional, unconditional = output.chunk(2)
        guided = torch.lerp(unconditional, conditional, self.scale)
        channels = sample.shape[1]  # any further channels are a learned variance, which is not guided
        return torch.cat([guided[:, :channels], conditional[:, channels:]], dim=1)
