"""Turn an edit into the sampler, the network and the first state of an ordinary run."""

from dataclasses import replace

import torch

from ..process.kriging import Kriging
from ..sampling import Model, Network, Request, Sampler, choose_sampler
from ._inpainting import InpaintingNetwork
from ._inputs import Edit


def refuse_student(model: Model) -> None:
    if model.facts.distillation:
        raise ValueError(
            "A distilled student only goes from noise to an image, so it cannot edit or invert one. Use its teacher."
        )


def prepare_edit(
    model: Model, edit: Edit, request: Request, network: Network, white: torch.Tensor, gradient_steps: int
) -> tuple[Sampler, Network, torch.Tensor]:
    # A calibration is fitted to whole runs from noise.
    request = replace(request, use_calibration=False, is_edit=True)
    sampler = choose_sampler(model, white.shape[1:], request)
    if edit.strength < 1:
        shorter = replace(request, num_inference_steps=None, timesteps=edit.steps_of(sampler.grid))
        sampler = choose_sampler(model, white.shape[1:], shorter)
    process = sampler.process
    level = sampler.levels[0]
    clean = edit.clean
    if edit.mask is not None:
        kriging = Kriging(process, edit.mask)
        network = InpaintingNetwork(network, kriging, clean, gradient_steps)
        if edit.strength == 1:  # nothing of what was in the hole may be left
            clean = kriging.spread(clean)
    return sampler, network, sampler.enter(level.signal * clean + level.noise * process.colorize(white))
