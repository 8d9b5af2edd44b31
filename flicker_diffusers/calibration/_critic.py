"""How unlike the real images a batch is, judged by the model's own hidden layers.

This needs no download, and it shares no weights with the extractors that `evaluate` scores with.
"""

from collections.abc import Iterable
from typing import Any

import torch

from ..sampling._network import GuidedNetwork

_RIDGE = 0.02


class Critic:
    """The squared maximum mean discrepancy (MMD), with a Gaussian kernel on whitened features."""

    def __init__(self, network: GuidedNetwork, timestep: int, real_batches: Iterable[torch.Tensor]) -> None:
        unet = getattr(network.unet, "_orig_mod", network.unet)
        if not hasattr(unet, "down_blocks"):
            raise ValueError(f"Calibration reads a UNet's hidden layers, but this model is a {type(unet).__name__}.")
        self.network, self.timestep = network, timestep
        self.blocks = [block for block in (*unet.down_blocks, unet.mid_block, *unet.up_blocks) if block is not None]
        with torch.no_grad():
            real = torch.cat([self._features(batch) for batch in real_batches])
        self.centre, spread = real.mean(0), real.std(0).clamp(min=1e-6)
        values, vectors = torch.linalg.eigh(torch.cov(((real - self.centre) / spread).T.cpu().double()))
        # Scaled so that real images lie about one kernel width from their centre.
        weights = (values + _RIDGE).rsqrt() / (values / (values + _RIDGE)).sum().clamp(min=1).sqrt()
        self.whitener = (vectors * weights).to(real) / spread[:, None]
        self.real = (real - self.centre) @ self.whitener
        self.real_likeness = self._likeness(self.real)

    def _features(self, images: torch.Tensor) -> torch.Tensor:
        """The mean and the log deviation of every channel of every block."""
        parts = []

        def collect(_: Any, inputs: Any, output: Any) -> None:
            maps = (output[0] if isinstance(output, tuple) else output).float()
            parts.extend([maps.mean((2, 3)), (maps.var((2, 3), correction=0) + 1e-6).log() / 2])

        hooks = [block.register_forward_hook(collect) for block in self.blocks]
        try:
            self.network(images.clamp(-1, 1), self.timestep)
        finally:
            for hook in hooks:
                hook.remove()
        return torch.cat(parts, dim=1)

    @staticmethod
    def _kernel(a: torch.Tensor, b: torch.Tensor) -> torch.Tensor:
        return torch.exp(a @ b.T - a.square().sum(1)[:, None] / 2 - b.square().sum(1) / 2)

    def _likeness(self, points: torch.Tensor) -> torch.Tensor:
        return (self._kernel(points, points).sum() - len(points)) / (len(points) * (len(points) - 1))

    def __call__(self, batches: Iterable[torch.Tensor]) -> torch.Tensor:
        """An unbiased estimate, so small batches give a true gradient. It can fall just below 0."""
        points = (torch.cat([self._features(batch) for batch in batches]) - self.centre) @ self.whitener
        return self._likeness(points) - 2 * self._kernel(points, self.real).mean() + self.real_likeness
