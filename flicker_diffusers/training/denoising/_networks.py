"""The network of a run: a preset's, a config file's, or a pretrained one's, fitted to the data."""

from pathlib import Path
from typing import Any

import numpy as np
import torch
from diffusers import UNet2DModel

from ..._io import read_json
from ..._io.configs import init_defaults, named_config
from ..._validation import check_edited
from ...hub import locate_model, network_class
from ...networks import FlickerUNet2DModel, FlickerUNetNDModel
from ...noise import ColoredNoiseGenerator
from ..presets import network_of
from ..settings import TrainingSettings

_TRAINABLE = ("UNet2DModel", "FlickerUNet2DModel", "FlickerUNetNDModel")
_OF_THE_DATA = ("sample_size", "in_channels", "out_channels", "num_class_embeds")


def _failure(config: dict[str, Any], cls: Any) -> Exception | None:
    """What goes wrong when the network is built and called without any weights."""
    try:
        with torch.device("meta"):
            network = cls(**{key: value for key, value in config.items() if key not in _OF_THE_DATA})
            sample = torch.empty(1, network.config.in_channels, *[256] * network.config.get("ndim", 2))
            network(sample, torch.zeros(1, dtype=torch.long))
    except Exception as error:  # a bad value can fail anywhere
        return error
    return None


def _check_runs(config: dict[str, Any], cls: Any, file: object) -> None:
    """Name the keys that are to blame: those of the error's own words, or else those without which it runs."""
    defaults = init_defaults(cls)
    chosen = {key: value for key, value in config.items() if key in defaults and key != "class_embed_type"}
    error = _failure(chosen, cls)
    if error is None:
        return
    blamed = [key for key, value in chosen.items() if key in str(error) or _is_quoted(value, str(error))]
    blamed = blamed or [key for key in chosen if _failure({k: v for k, v in chosen.items() if k != key}, cls) is None]
    blamed = blamed or [key for key, value in chosen.items() if value != defaults[key] and key not in _OF_THE_DATA]
    values = ", ".join(f"`{key}` = {chosen[key]!r}" for key in blamed)
    raise ValueError(f"{file} describes no working network ({type(error).__name__}: {error}). Check {values}.")


def _is_quoted(value: Any, message: str) -> bool:
    return any(
        isinstance(item, str) and item in message.split() for item in (value if isinstance(value, list) else [value])
    )


def given_config(settings: TrainingSettings, pretrained: Any) -> dict[str, Any] | None:
    """The checked config of the network that the user named, if they named one."""
    name = settings.model_config_name_or_path
    if pretrained is not None:
        config = named_config(pretrained)
    elif name is None:
        return None
    elif Path(name).is_dir() or Path(name).is_file():
        config = read_json(Path(name, "config.json") if Path(name).is_dir() else name)
    else:
        locate_model(name)
        config = dict(UNet2DModel.load_config(name))
    kind = config.setdefault("_class_name", "UNet2DModel")
    if kind not in _TRAINABLE:
        raise ValueError(f"The given model is a {kind}. The trainer needs one of: {', '.join(_TRAINABLE)}.")
    if pretrained is None:
        check_edited(config, network_class(kind), name)
        _check_runs(config, network_class(kind), name)
    if config.get("class_embed_type") is not None:
        raise ValueError(f"class_embed_type={config['class_embed_type']!r} is not supported. Use num_class_embeds.")
    return config


def _wrapped(config: dict[str, Any], whitened: ColoredNoiseGenerator | None) -> Any:
    outer = {key: config[key] for key in _OF_THE_DATA}
    defaults = init_defaults(UNet2DModel)
    # Without the defaults, so that a diffusers that lacks some of these options can still build it.
    inner = {key: value for key, value in config.items() if key not in outer and value != defaults[key]}
    if whitened is not None:
        noise = whitened.config
        outer |= {"whitening_eta": noise.eta, "whitening_strength": noise.strength}
        if noise.spectrum is not None:
            outer |= {
                "whitening_strength": 1.0,
                "whitening_spectrum": whitened.mode_variances(*np.shape(noise.spectrum)).tolist(),
            }
    return FlickerUNet2DModel(**outer, unet_config=inner)


def new_network(
    settings: TrainingSettings,
    given: dict[str, Any] | None,
    shape: tuple[int, ...],
    embeddings: int | None,
    noise: ColoredNoiseGenerator | None,
) -> Any:
    """`noise` is None if it is white."""
    channels, *size = shape
    config = network_of(settings.preset, settings.preset_revision, len(size)) if given is None else given
    cls = network_class(config.get("_class_name", "UNet2DModel"))
    options = {key: config.get(key, default) for key, default in init_defaults(cls).items()}
    ndim = options["ndim"] if cls is FlickerUNetNDModel else 2
    if ndim != len(size):
        raise ValueError(
            f"The given network is for {ndim}-D data, but the data has the shape {shape}. Use a preset's."
        )
    sample_size = size[0] if len(set(size)) == 1 else size
    options |= dict(zip(_OF_THE_DATA, (sample_size, channels, channels, embeddings), strict=True))
    if cls is not UNet2DModel:
        return cls(**options)
    whitened = noise if given is None and config.get("whitened_view") else None
    unit = 2 ** (len(options["block_out_channels"]) - 1)
    if whitened is None and not any(side % unit for side in size):
        return UNet2DModel(**options)
    return _wrapped(options, whitened)


def core_of(network: Any) -> Any:
    """The module that holds the embeddings and the outer convolutions."""
    return network.unet if isinstance(network, FlickerUNet2DModel) else network


def inherit(network: Any, pretrained: Any) -> None:
    """Start from `pretrained`, adapting the layers that depend on the classes and the channels."""
    weights = dict(core_of(pretrained).state_dict())
    own = core_of(network).state_dict()
    old_channels = pretrained.config.in_channels
    channels = network.config.in_channels
    becomes_gray = (old_channels, channels) == (3, 1) and isinstance(core_of(pretrained), UNet2DModel)
    if old_channels != channels and not becomes_gray:
        raise ValueError(
            f"The pretrained model has {old_channels} channels and the data has {channels}. Convert the images, "
            "or train from scratch."
        )
    for key in ("conv_out.weight", "conv_out.bias"):
        weights[key] = weights[key][: len(own[key])]  # drops a learned variance
    if becomes_gray:
        by_view_and_color = weights["conv_in.weight"].unflatten(1, (-1, old_channels))
        weights["conv_in.weight"] = by_view_and_color.sum(2)
    key = "class_embedding.weight"
    if key in weights and (key not in own or own[key].shape != weights[key].shape):
        weights["time_embedding.linear_2.bias"] = weights["time_embedding.linear_2.bias"] + weights.pop(key).mean(0)
    if key in own:
        weights.setdefault(key, torch.zeros_like(own[key]))
    core_of(network).load_state_dict(weights)
