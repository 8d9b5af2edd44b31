"""A few of a network's weights, by which a fit knows it again under casting, offloading, compiling and adapters."""

from collections.abc import Mapping, Sequence
from itertools import chain
from typing import Any, Literal

import numpy as np
import torch

_LAYERS = 96
_VALUES = 4
# A fit keeps its gain under a LoRA that moves the layers by up to this share of their size, in the mean square.
_HARMLESS_CHANGE = 0.5
# Fine-tunes of one model agree almost wholly, and two models not at all.
_LEAST_COSINE = 0.5
# What a cast to either kind of half precision may do to a weight.
_ROUNDING = 2**-7
_LEAST_WEIGHT = 1e-7


def _layers(networks: Sequence[torch.nn.Module]) -> dict[str, Any]:
    """Those with a matrix, under the names that they have without any wrapper."""
    layers = {}
    for number, network in enumerate(networks):
        for name, module in network.named_modules():
            name = name.replace("_orig_mod.", "").removeprefix("base_model.model.")
            is_adapters = "lora_" in name or name.endswith("base_layer")
            if not is_adapters and getattr(getattr(module, "weight", None), "ndim", 0) > 1:
                layers[f"{number}.{name}"] = module
    return layers


def _values(layer: Any) -> torch.Tensor | None:
    """The first weights, with any active LoRA added. None where they are offloaded or quantised."""
    weight = layer.weight.detach()
    if weight.is_meta or weight.dtype not in (torch.float64, torch.float32, torch.float16, torch.bfloat16):
        return None
    values = weight[0].flatten()[:_VALUES].float()
    for name in getattr(layer, "lora_A", ()):
        if name in layer.active_adapters and name not in layer.merged_adapters and not layer.disable_adapters:
            down, up = (part[name].weight.detach().flatten(1) for part in (layer.lora_A, layer.lora_B))
            values = values + layer.scaling[name] * (up[0].float() @ down[:, :_VALUES].float()).to(values.device)
    return values.cpu()


def sample_weights(networks: Sequence[torch.nn.Module]) -> dict[str, list[float]]:
    layers = _layers(networks)
    names = list(layers)
    chosen = {names[index * len(names) // _LAYERS] for index in range(_LAYERS if names else 0)}
    found = {name: _values(layers[name]) for name in names if name in chosen}
    return {name: [] if values is None else values.tolist() for name, values in found.items()}


def is_untouched(known: Mapping[str, list[float]], networks: Sequence[torch.nn.Module]) -> bool:
    """Whether these are the very weights, but for a cast. False where there is nothing to compare."""
    found = sample_weights(networks)
    if found.keys() != known.keys():
        return False
    then, now = ([*chain.from_iterable(one[name] for name in known)] for one in (known, found))
    return len(then) == len(now) > 0 and np.allclose(then, now, rtol=_ROUNDING, atol=_LEAST_WEIGHT)


def compare_weights(
    known: Mapping[str, list[float]], networks: Sequence[torch.nn.Module]
) -> Literal["same", "changed", "other"]:
    """ "same" also after a mild change, and where there is nothing to compare."""
    layers = _layers(networks)
    if not known or not layers:
        return "same"
    names = [name for name in known if name in layers]
    if 2 * len(names) < len(known):
        return "other"
    pairs = [(torch.tensor(known[name], device="cpu"), _values(layers[name])) for name in names]
    comparable = [(then, now) for then, now in pairs if now is not None and now.shape == then.shape]
    if not comparable:
        return "same"
    changes = torch.stack([(now - then).norm() / (then.norm() + 1e-6) for then, now in comparable])
    if changes.square().mean() < _HARMLESS_CHANGE**2:
        return "same"
    units = [torch.cat([side / (side.norm() + 1e-12) for side in sides]) for sides in zip(*comparable, strict=True)]
    return "changed" if torch.cosine_similarity(units[0], units[1], dim=0) > _LEAST_COSINE else "other"
