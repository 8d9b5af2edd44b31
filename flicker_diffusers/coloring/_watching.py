"""Brings a pipeline's calls to a `ColoredCall`, from the record on its network.

`watch` routes the pipeline and its scheduler. A pipeline that was made later from the same parts, as by `from_pipe`,
is met in its first call: through the scheduler or an encoder, or at the latest by a hook on the network.
"""

from collections.abc import Callable
from typing import Any

import diffusers
import torch

from ..integration import Caller, Pipeline, denoisers, latents_among
from ..networks import NoiseRecord, noise_record
from ._colored_call import ColoredCall
from ._routing import PendingCall, routed_class, set_class, stock_class

_OF_A_PIPELINE = ("__call__", "prepare_latents")
_OF_A_SCHEDULER = ("set_timesteps", "scale_model_input", "add_noise", "scale_noise", "step")


def _colored_call(caller: Caller) -> ColoredCall | None:
    """None outside a pipeline, in ours, and for a network without a record."""
    pipeline = caller.pipeline
    if pipeline is not None and "colored" not in caller.notes:
        records = [] if hasattr(pipeline, "as_model") else map(noise_record, denoisers(pipeline))
        record = next(filter(None, records), None)
        caller.notes["colored"] = record and ColoredCall(caller, record)
        if record:
            watch(pipeline)
    return caller.notes.get("colored")


def _route(call: PendingCall) -> Any:
    if call.name == "__call__":
        watch(call.owner)  # the scheduler may be new
        return call()
    caller = Caller.find()
    colored = _colored_call(caller)
    is_its_own = call.owner is caller.pipeline or call.owner is getattr(caller.pipeline, "scheduler", None)
    if colored is None or not is_its_own or call.name == "set_timesteps":
        return call()
    return getattr(colored, call.name)(call)


def _before_network(network: torch.nn.Module, args: tuple[Any, ...], kwargs: dict[str, Any]) -> None:
    if torch.compiler.is_compiling():  # the compiled wrapper has this hook too
        return
    caller = Caller.find()
    is_first_contact = "colored" not in caller.notes
    colored = _colored_call(caller)
    if colored is None:
        return
    if is_first_contact and caller.slices_grid and not caller.has("denoising_start"):
        raise ValueError(
            f"The network of this {type(caller.pipeline).__name__} was trained on colored noise, but its image has "
            "just been given white noise. The pipeline knows the noise now, so call it again. To avoid this, use "
            "apply_colored_noise on a new pipeline before its first call."
        )
    colored.start_in_place(latents_among(args, kwargs))


def _before_encoder(*_: Any) -> None:
    if not torch.compiler.is_compiling():
        _colored_call(Caller.find())


def encoders(pipeline: Pipeline) -> list[torch.nn.Module]:
    """Of the prompt and of the image. They run before an edit noises its image, which the network does not."""
    found = [getattr(pipeline, "text_encoder", None), getattr(getattr(pipeline, "vae", None), "encoder", None)]
    return [encoder for encoder in found if isinstance(encoder, torch.nn.Module)]


def _add_hook(module: torch.nn.Module, hook: Callable[..., None]) -> None:
    if "noise_hook" not in vars(module):
        vars(module)["noise_hook"] = module.register_forward_pre_hook(hook, with_kwargs=True)


def mark_as_colored(network: Any, record: NoiseRecord) -> None:
    """Let any stock pipeline that is given `network` find its noise. Nothing of this is saved."""
    vars(network)["noise_record"] = record
    _add_hook(network, _before_network)


def watch(pipeline: Pipeline) -> None:
    set_class(pipeline.scheduler, routed_class(stock_class(pipeline.scheduler), _route, _OF_A_SCHEDULER))
    if isinstance(pipeline, diffusers.DiffusionPipeline):
        set_class(pipeline, routed_class(stock_class(pipeline), _route, _OF_A_PIPELINE))
    for network in denoisers(pipeline):
        _add_hook(network, _before_network)
    for encoder in encoders(pipeline):
        _add_hook(encoder, _before_encoder)


def unwatch(*owners: Any) -> None:
    for owner in owners:
        set_class(owner, stock_class(owner))
        if hook := vars(owner).pop("noise_hook", None):
            hook.remove()
