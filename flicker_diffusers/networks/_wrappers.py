"""The network inside a wrapper: torch.compile's, a distributed one, or PEFT's."""

import copy
import sys
from typing import Any

import torch


def _inner(network: Any) -> Any | None:
    if isinstance(network, torch.nn.parallel.DistributedDataParallel | torch.nn.DataParallel):
        return network.module
    if "get_base_model" in dir(type(network)):
        return network.get_base_model()
    # A compiled module has one child, and no public name for it.
    return next(network.children()) if type(network).__name__ == "OptimizedModule" else None


def unwrapped(network: Any) -> Any:
    """The very object that was wrapped. Any adapters are still inside it."""
    inner = _inner(network)
    return network if inner is None else unwrapped(inner)


def _adapted_layers(network: torch.nn.Module) -> dict[str, Any]:
    if "peft" not in sys.modules:
        return {}
    from peft.tuners.tuners_utils import BaseTunerLayer
    from peft.utils import ModulesToSaveWrapper

    kinds = (BaseTunerLayer, ModulesToSaveWrapper)
    return {name: layer for name, layer in network.named_modules() if isinstance(layer, kinds)}


def has_adapters(network: Any) -> bool:
    return bool(_adapted_layers(unwrapped(network)))


def plain_network(network: Any) -> Any:
    """A network of its own class alone. Active adapters are merged into a copy, so the given one can train on."""
    network = unwrapped(network)
    if not has_adapters(network):
        return network
    merged = copy.deepcopy(network)
    for name, layer in reversed(_adapted_layers(merged).items()):
        parent, _, child = name.rpartition(".")
        setattr(merged.get_submodule(parent), child, _merged_layer(layer))
    return merged


def _merged_layer(layer: Any) -> torch.nn.Module:
    if hasattr(layer, "modules_to_save"):
        trained = [] if layer.disable_adapters else [n for n in layer.active_adapters if n in layer.modules_to_save]
        return layer.modules_to_save[trained[0]] if trained else layer.original_module
    if not layer.disable_adapters and not layer.merged:
        layer.merge()
    return layer.get_base_layer()
