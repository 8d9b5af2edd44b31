"""The network as the sampling loop sees it: class labels and classifier-free guidance are folded in."""

import math

import torch
from diffusers import ModelMixin

from ._classes import Classes, is_transformer


class GuidedNetwork:
    """(x, t) → the guided output, from one batched call."""

    def __init__(
        self,
        unet: ModelMixin,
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
                "labels: pass class_labels."
            )
        if labels is None and classes.null is not None:
            labels = [classes.null]
        elif labels is not None and classes.null is not None and guidance_scale != 1:
            labels = labels + [classes.null] * len(labels)
        self.unet = unet
        self.scale = guidance_scale
        self._is_transformer = is_transformer(unet)
        self.dtype = dtype or unet.dtype
        with torch.inference_mode(False):  # inpainting differentiates the network
            self.labels = None if labels is None else torch.tensor(labels, device=device)

    @classmethod
    def unlabelled(cls, unet: ModelMixin, classes: Classes, device: torch.device) -> "GuidedNetwork":
        """For images of unknown class: the null class, or class 0 where there is none."""
        return cls(unet, classes, [0] if classes.names and classes.null is None else None, 1.0, device)

    def __call__(self, sample: torch.Tensor, timestep: torch.Tensor | float) -> torch.Tensor:
        inputs = sample.to(self.dtype)
        timestep = torch.as_tensor(timestep, device=sample.device)
        if self.labels is None:
            return self.unet(inputs, timestep).sample.to(sample.dtype)
        if self.scale != 1:
            inputs = torch.cat([inputs, inputs])
            timestep = timestep.repeat(2) if timestep.ndim else timestep
        if self._is_transformer:
            timestep = timestep.expand(len(inputs))
        output = self.unet(inputs, timestep, class_labels=self.labels.expand(len(inputs))).sample.to(sample.dtype)
        if self.scale == 1:
            return output
        conditional, unconditional = output.chunk(2)
        guided = torch.lerp(unconditional, conditional, self.scale)
        channels = sample.shape[1]  # any further channels are a learned variance, which is not guided
        return torch.cat([guided[:, :channels], conditional[:, channels:]], dim=1)
