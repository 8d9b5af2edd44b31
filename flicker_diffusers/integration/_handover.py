"""The moment at which a pipeline is given a scheduler, which is the last at which its own can be seen."""

import inspect
import traceback
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from types import SimpleNamespace
from typing import Any

import torch
from diffusers import DDPMScheduler

from .._io.configs import named_config
from ._pipelines import denoisers

_MODULES = ("diffusers.pipelines", "diffusers.modular_pipelines")
_REGISTERING = ("register_modules", "register_components")
_HUB_OPTIONS = ("revision", "token", "cache_dir", "proxies")


@dataclass(frozen=True)
class Handover:
    """What a new scheduler replaces.

    Attributes:
        config: Gives that of the scheduler which the pipeline would have otherwise, if it can be had.
        brought: The denoisers that the pipeline is given in the same call.
        kept: Those that it had before.
    """

    config: Callable[[], Mapping[str, Any] | None]
    brought: list[torch.nn.Module]
    kept: list[torch.nn.Module] = field(default_factory=list)

    @classmethod
    def find(cls) -> "Handover | None":
        """From diffusers' calls that are under way. A pipeline that is built from parts replaces nothing."""
        brought = []
        for frame, _ in traceback.walk_stack(inspect.currentframe()):
            if not frame.f_globals.get("__name__", "").startswith(_MODULES):
                continue
            method = frame.f_code.co_name
            arguments = frame.f_locals
            if method in _REGISTERING:
                brought = denoisers(SimpleNamespace(**arguments.get("kwargs", {})))
            if method == "from_pretrained" and "pretrained_model_name_or_path" in arguments:
                return cls(partial(_saved_config, arguments), brought)
            if method in ("__setattr__", "from_pipe", *_REGISTERING):
                pipeline = arguments.get("pipeline" if method == "from_pipe" else "self")
                scheduler = vars(pipeline).get("scheduler")
                if hasattr(scheduler, "config"):
                    return cls(partial(named_config, scheduler), brought, denoisers(pipeline))
        return None


def _saved_config(arguments: Mapping[str, Any]) -> Mapping[str, Any] | None:
    """diffusers does not download the config of a scheduler that is passed in, so this asks as it would have."""
    name = arguments["pretrained_model_name_or_path"]
    options = {option: arguments.get(option) for option in _HUB_OPTIONS}
    options["local_files_only"] = bool(arguments.get("local_files_only", True))
    for subfolder in ("scheduler", None):  # the oldest pipelines have no folders
        with suppress(OSError):
            return DDPMScheduler.load_config(name, subfolder=subfolder, **options)
    return None
