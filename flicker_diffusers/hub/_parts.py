"""What a pipeline's parts must be, and what is lost when its weights are replaced."""

import warnings
from collections.abc import Mapping
from typing import Any

import torch

from ..networks import unwrapped

# What describes one set of weights, and so goes when they are replaced.
OF_THE_WEIGHTS = ("calibrations", "training_info", "distillation")
_WANTED = {
    "unet": "a diffusers network, such as a UNet2DModel",
    "scheduler": "a scheduler, such as FlickerDDPMScheduler()",
}


def check_part(name: str, part: Any) -> None:
    is_network = isinstance(part, torch.nn.Module)
    config = getattr(unwrapped(part) if is_network else part, "config", None)
    if (
        not isinstance(config, Mapping)
        or is_network != (name == "unet")
        or (not is_network and not hasattr(part, "step"))
    ):
        given = f"the class {part.__name__}" if isinstance(part, type) else f"a {type(part).__name__}"
        advice = " Load a saved model with from_pretrained." if isinstance(part, str) else ""
        raise TypeError(f"`{name}` must be {_WANTED[name]}, but got {given}.{advice}")
    if is_network and config.get("cross_attention_dim"):
        raise TypeError(
            f"This {type(unwrapped(part)).__name__} needs a prompt, which FlickerDDPMPipeline does not take. Keep its "
            "own pipeline, with FlickerSolverScheduler.fit or apply_colored_noise."
        )


def warn_of_dropped(facts: Mapping[str, Any]) -> None:
    """For the moment at which other weights take the place of those that `facts` belong to."""
    samplers = {"calibrations": "their calibrations", "distillation": "the distilled student's sampler"}
    if dropped := [words for key, words in samplers.items() if facts.get(key)]:
        warnings.warn(
            f"The weights were replaced, so the pipeline drops {' and '.join(dropped)}. If the new weights are the "
            "same model's, copy them in with pipe.unet.load_state_dict instead.",
            stacklevel=4,
        )
