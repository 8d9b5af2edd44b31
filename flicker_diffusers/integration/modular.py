"""`ColoredNoiseBlocks`: `apply_colored_noise` for Modular Diffusers."""

from typing import Any

import torch
from diffusers.modular_pipelines import ModularPipelineBlocks, PipelineState, SequentialPipelineBlocks

from ..noise import ColoredNoiseGenerator
from ._colored_call import ColoredCall
from .colored import check_noise

__all__ = ["ColoredNoiseBlocks"]


class ColoredNoiseBlocks(SequentialPipelineBlocks):
    """A block that runs other blocks on colored noise.

    Args:
        blocks: A whole workflow, or the part of one that goes from preparing the latents to the end of its loop.
        noise: The noise that the weights were trained on.

    Raises:
        TypeError: `noise` is no `ColoredNoiseGenerator`.
    """

    def __init__(self, blocks: ModularPipelineBlocks, noise: ColoredNoiseGenerator) -> None:
        check_noise(noise)
        self.block_names = ["blocks"]
        self.block_classes = [blocks]
        super().__init__()
        self.block_classes = [type(blocks)]
        self.noise = noise

    @property
    def description(self) -> str:
        return "Runs its blocks with a colored start, colored noising and colored fresh noise."

    def __call__(self, pipeline: Any, state: PipelineState) -> tuple[Any, PipelineState]:
        """Run the blocks.

        Args:
            pipeline: The modular pipeline, which holds the components.
            state: Its values.

        Returns:
            Both, as every block does.
        """
        if isinstance(given := state.get("latents"), torch.Tensor):
            state.set("latents", given.clone())  # the start is colored in place
        call = ColoredCall(pipeline, self.noise)
        call.find_start = lambda _: state.get("latents")
        call.find_mask = lambda: state.get("mask")
        call.latents.find_size = lambda: (state.get("height"), state.get("width"))
        with call.active():
            return super().__call__(pipeline, state)
