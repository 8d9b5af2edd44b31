"""A model as the theory sees it: unguided, unclipped, and always predicting the colored noise."""

import math
from collections.abc import Iterator

import torch

from ..data import ImageDataset
from ..pipeline import FlickerDDPMPipeline
from ..sampling._network import GuidedNetwork
from ..sampling._solvers import forward_process
from ..scheduler import FlickerDDPMScheduler
from ..scheduling._steps import output_from_clean

Images = ImageDataset | torch.Tensor
BATCH_SIZE = 64


def image_batches(images: Images, limit: int, shape: tuple[int, ...]) -> Iterator[torch.Tensor]:
    own = images.shape if isinstance(images, ImageDataset) else tuple(images.shape[1:])
    if own != shape:
        raise ValueError(f"The model takes images of shape {shape}, but the data has {own}. Use its own data set.")
    if isinstance(images, torch.Tensor):
        yield from images[:limit].split(BATCH_SIZE)
        return
    indices = images.subset(limit)
    for start in range(0, len(indices), BATCH_SIZE):
        yield images.read(indices[start : start + BATCH_SIZE])[0]


class Probe:
    def __init__(self, pipeline: FlickerDDPMPipeline) -> None:
        source = forward_process(pipeline.scheduler)
        plain = {"noise_eta": None, "noise_spectrum": None} if source._forward_noise is None else {}
        self.process = FlickerDDPMScheduler.from_config(source.config, clip_sample=False, thresholding=False, **plain)
        if self.process._levels[-2] == 0:
            raise ValueError("The linear theory needs some signal at every step, but this schedule ends with none.")
        self.device, self.shape = pipeline._execution_device, pipeline._image_shape
        self.network = GuidedNetwork.unlabelled(pipeline.unet, pipeline._classes, self.device)

    def output(self, sample: torch.Tensor, timestep: int) -> torch.Tensor:
        """The network's raw output. A conditional model gets the null class, or else class 0."""
        with torch.no_grad():
            return self.network(sample.to(self.device), timestep)[:, : self.shape[0]].to(sample.device)

    def drift(self, sample: torch.Tensor, timestep: int) -> torch.Tensor:
        """s = −ε_θ / √(1 − ᾱ), with ε_θ the colored noise. That is Σ times the score, as the reverse SDE needs."""
        level = self.process._levels[timestep]
        clean = self.process._predict_clean(self.output(sample, timestep), sample, level)
        return output_from_clean("epsilon", clean, sample, level) / -math.sqrt(1 - level)

    def noised(
        self, clean: torch.Tensor, timestep: int, generator: torch.Generator, white: bool = False
    ) -> torch.Tensor:
        noise, level = torch.randn(clean.shape, generator=generator, dtype=clean.dtype), self.process._levels[timestep]
        return math.sqrt(level) * clean + math.sqrt(1 - level) * (noise if white else self.process._colorize(noise))
