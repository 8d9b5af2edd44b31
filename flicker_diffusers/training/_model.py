"""From settings to the data set, the network and the scheduler."""

import logging
from pathlib import Path
from typing import Any

import torch
from diffusers import UNet2DModel

from .._config import init_defaults
from .._files import read_json
from ..data import ImageDataset, load_images
from ..data.dataset import parse_resolution
from ..hub._loading import load_unet
from ..scheduler import FlickerDDPMScheduler, FlickerFlowMatchScheduler
from ._presets import NETWORKS, SETTINGS
from .settings import TrainingSettings

logger = logging.getLogger(__name__)

_MAX_CLASSES = 100_000


def is_stock(unet: Any) -> bool:
    return type(unet).__module__.startswith("diffusers.")


def _network_config(settings: TrainingSettings, pretrained: Any) -> dict[str, Any]:
    name = settings.model_config_name_or_path
    if pretrained is not None:
        config = {"_class_name": type(pretrained).__name__, **pretrained.config}
    elif name is not None:
        config = read_json(name) if Path(name).is_file() else UNet2DModel.load_config(name)
    else:
        config = NETWORKS[settings.preset]
    if config.get("_class_name", "UNet2DModel") != "UNet2DModel":
        raise ValueError(f"The given model is a {config['_class_name']}. The trainer needs a UNet2DModel.")
    return {key: config.get(key, default) for key, default in init_defaults(UNet2DModel).items()}


def _resolution(settings: TrainingSettings, config: dict[str, Any]) -> tuple[int, int]:
    size = parse_resolution(settings.resolution if settings.resolution is not None else config["sample_size"] or 32)
    unit = 2 ** (len(config["block_out_channels"]) - 1)
    if any(side % unit for side in size):
        below, above = (
            "x".join(str(max(1, side // unit + up * (side % unit > 0)) * unit) for side in size) for up in (0, 1)
        )
        raise ValueError(
            f"This UNet halves the image {unit.bit_length() - 1} times, so each side must be a multiple of {unit}, "
            f"but the resolution is {size[0]}x{size[1]}. Use --resolution {below} or {above}."
        )
    return size


def _class_names(settings: TrainingSettings, dataset: ImageDataset) -> list[str]:
    if not settings.class_conditional:
        return []
    if not dataset.class_names:
        if not SETTINGS[settings.preset].get("class_conditional", True):
            raise ValueError(
                f"--class_conditional needs labels, but {dataset.name} has none. Put the images into one subfolder "
                "a class, or name a --label_column."
            )
        logger.warning("%s has no labels, so the model is unconditional.", dataset.name)
    if len(dataset.class_names) > _MAX_CLASSES:
        raise ValueError(
            f"{dataset.name} has {len(dataset.class_names)} distinct labels, above the limit of {_MAX_CLASSES}. "
            "Choose another --label_column, or pass --no_class_conditional."
        )
    return dataset.class_names


def _inherit(unet: Any, pretrained: Any) -> None:
    """Start from `pretrained`, adapting the layers that depend on the classes and the channels."""
    weights, own = dict(pretrained.state_dict()), unet.state_dict()
    old_channels, channels = pretrained.config.in_channels, unet.config.in_channels
    if old_channels != channels and (old_channels, channels) != (3, 1):
        raise ValueError(
            f"The pretrained model has {old_channels} channels and the data has {channels}. Convert the images, "
            "or train from scratch."
        )
    for key in ("conv_out.weight", "conv_out.bias"):
        weights[key] = weights[key][:channels]  # drops a learned variance
    if old_channels != channels:
        weights["conv_in.weight"] = weights["conv_in.weight"].sum(1, keepdim=True)
    key = "class_embedding.weight"
    if key in weights and (key not in own or own[key].shape != weights[key].shape):
        weights["time_embedding.linear_2.bias"] = weights["time_embedding.linear_2.bias"] + weights.pop(key).mean(0)
    if key in own:
        weights.setdefault(key, torch.zeros_like(own[key]))
    unet.load_state_dict(weights)


def build_network(settings: TrainingSettings) -> tuple[Any, ImageDataset, list[str]]:
    """The UNet, its data and its class names. The size is checked before any image is read."""
    name = settings.pretrained_model_name_or_path
    pretrained = None if name is None else load_unet(name, settings.hub_token, settings.cache_dir)
    config = _network_config(settings, pretrained)
    if config["class_embed_type"] is not None:
        raise ValueError(f"class_embed_type={config['class_embed_type']!r} is not supported. Use num_class_embeds.")
    dataset = load_images(settings, _resolution(settings, config))
    channels, height, width = dataset.shape
    names = _class_names(settings, dataset)
    config |= {
        "sample_size": height if height == width else [height, width],
        "in_channels": channels,
        "out_channels": channels,
        "num_class_embeds": len(names) + (settings.label_dropout > 0) if names else None,
    }
    torch.manual_seed(settings.seed)
    unet = UNet2DModel(**config)
    if pretrained is not None:
        _inherit(unet, pretrained)
    elif names:
        # The stock N(0, 1) start drowns the timestep embedding that it is added to.
        torch.nn.init.normal_(unet.class_embedding.weight, std=0.1)
    if settings.enable_xformers_memory_efficient_attention:
        try:
            unet.enable_xformers_memory_efficient_attention()
        except (ImportError, ValueError) as error:
            raise ValueError(
                "--enable_xformers_memory_efficient_attention needs xformers and a GPU. Install it, or drop the "
                "flag: PyTorch's own attention is memory-efficient too."
            ) from error
    return unet, dataset, names


def build_scheduler(
    settings: TrainingSettings, dataset: ImageDataset | None
) -> FlickerDDPMScheduler | FlickerFlowMatchScheduler:
    """With no data set, the fitted values are stand-ins: that call only checks the settings."""
    eta = None if settings.noise_eta == "none" else settings.noise_eta
    spectrum: Any = [[1.0]] if settings.measured_spectrum else None
    if dataset is not None and (settings.measured_spectrum or eta == "auto"):
        from ..analysis import fit_spectrum, measure_spectrum

        measured = measure_spectrum(dataset)
        if settings.measured_spectrum:
            spectrum = measured.noise_spectrum()
        else:
            eta = round(fit_spectrum(measured).eta, 4)
    noise: dict[str, Any] = {
        "noise_eta": 0.2 if eta == "auto" else eta,
        "noise_method": settings.noise_method,
        "predict_white_noise": settings.predict_white_noise,
        "noise_spectrum": spectrum,
        "noise_high_frequency_boost": settings.noise_high_frequency_boost,
    }
    if settings.process == "flow":
        return FlickerFlowMatchScheduler(shift=settings.flow_shift, timestep_spacing="trailing", **noise)
    return FlickerDDPMScheduler(
        num_train_timesteps=settings.ddpm_num_steps,
        beta_start=settings.ddpm_beta_start,
        beta_end=settings.ddpm_beta_end,
        beta_schedule=settings.ddpm_beta_schedule,
        variance_type=settings.variance_type,
        clip_sample=settings.clip_sample,
        prediction_type=settings.prediction_type,
        **noise,
    )
