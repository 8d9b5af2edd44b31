"""A trainer's checkpoint, opened as the pipeline that the run would have saved at that step."""

from pathlib import Path
from typing import Any

from diffusers import UNet2DModel
from safetensors.torch import load_file

from .._config import init_defaults
from .._files import read_json
from .._format import check_format
from .._hashing import file_hash
from ..scheduler import FlickerDDPMScheduler, FlickerFlowMatchScheduler
from ..scheduler._swap import is_flow
from ._network_loading import network_class

STATE = "state.json"
_EXTRAS = ("id2label", "training_info", "distillation", "data_info")


def describe(pipeline: Any) -> dict[str, Any]:
    """What a checkpoint needs besides the weights in order to be opened."""
    unet = {key: value for key, value in pipeline.unet.config.items() if not key.startswith("_")}
    parts = {
        "unet": unet | {"_class_name": type(pipeline.unet).__name__},
        "scheduler": dict(pipeline.scheduler.config),
    }
    return parts | {key: pipeline.config[key] for key in _EXTRAS}


def _from_identity(state: dict[str, Any]) -> dict[str, Any]:
    """The first checkpoints have no description, but say as much in other words."""
    identity, settings = state["identity"], state["settings"]
    scheduler = {key: identity[key] for key in init_defaults(FlickerDDPMScheduler) if key in identity}
    can_guide = identity["class_names"] and settings["label_dropout"]
    return {
        "unet": {key: identity[key] for key in init_defaults(UNet2DModel) if key in identity},
        "scheduler": scheduler | {key: settings[key] for key in ("variance_type", "clip_sample")},
        "id2label": dict(enumerate(identity["class_names"])) or None,
        "training_info": {"steps": state["step"]}
        | ({"guidance_scale": settings["guidance_scale"]} if can_guide else {}),
    }


def load_checkpoint(folder: Path, dtype: Any) -> dict[str, Any]:
    """The pipeline's arguments, with the moving average's weights if there is one."""
    state = read_json(folder / STATE)
    check_format(state.get("format_version"), f"The checkpoint {folder}")
    parts = state.get("pipeline") or _from_identity(state)
    weights: dict[str, Any] = {}
    for name in ("unet.safetensors", "ema.safetensors"):
        if name in state["files"]:
            if file_hash(folder / name) != state["files"][name]:
                raise ValueError(
                    f"{folder / name} is damaged: it does not match its checksum. Use another checkpoint."
                )
            weights |= load_file(folder / name)
    unet = network_class(parts["unet"].get("_class_name", "UNet2DModel")).from_config(parts["unet"])
    unet.load_state_dict(weights)
    scheduler = FlickerFlowMatchScheduler if is_flow(parts["scheduler"]) else FlickerDDPMScheduler
    unet = unet.eval() if dtype is None else unet.eval().type(dtype)
    return parts | {"unet": unet, "scheduler": scheduler.from_config(parts["scheduler"])}
