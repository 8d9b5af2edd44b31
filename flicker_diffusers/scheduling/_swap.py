"""Reading the config of a stock scheduler without changing what it meant."""

from collections.abc import Collection, Mapping
from typing import Any

import diffusers
from diffusers import DDPMScheduler

from .._config import init_defaults


def is_colored(config: Mapping[str, Any]) -> bool:
    """Whether a scheduler config, of any class, belongs to weights trained on colored noise."""
    has_noise = config.get("noise_eta") is not None or config.get("noise_spectrum") is not None
    return config.get("trained_noise") == "colored" and has_noise


def _source_defaults(config: Mapping[str, Any]) -> dict[str, Any] | None:
    name = config.get("_class_name")
    source = getattr(diffusers, name, None) if isinstance(name, str) else None
    return None if source is None else init_defaults(source)


def _refusal(config: Mapping[str, Any], own_keys: Collection[str]) -> str | None:
    if (
        "FlowMatch" in str(config.get("_class_name"))
        or "shift" in config
        or config.get("use_flow_sigmas")
        or config.get("prediction_type") == "flow_prediction"
    ):
        return "is a flow-matching config (FlowMatch), whose weights predict a straight-line velocity"
    if "original_inference_steps" in config:
        return "belongs to a distilled consistency model (LCM or TCD), which needs its own steps"
    if config.get("timestep_type") == "continuous" or "sigma_data" in config or "snr_shift_scale" in config:
        return "has noise levels that its betas do not describe (EDM, continuous time or a shifted schedule)"
    source = _source_defaults(config)
    foreign = any(key not in own_keys and not key.startswith("_") for key in config)
    if "beta_start" not in (source or config) and (source or foreign):
        return "has no beta schedule"
    return None


def adopt(config: Mapping[str, Any], own_keys: Collection[str]) -> dict[str, Any]:
    """The config that gives a Flicker scheduler the source's forward process."""
    reason = _refusal(config, own_keys)
    if reason:
        raise ValueError(
            f"The config of {config.get('_class_name', 'this scheduler')} {reason}. FlickerDDPMScheduler works "
            "with DDPM-style weights only: keep the pipeline's own scheduler."
        )
    adopted = dict(config)
    if "trained_noise" not in config:
        source = _source_defaults(config) or {}
        # Keys missing from an old file meant the source's defaults. A source without the key did not clip.
        for key, default in (init_defaults(DDPMScheduler) | {"clip_sample": False}).items():
            adopted.setdefault(key, source.get(key, default))
        adopted["trained_noise"] = "white"
    adopted["variance_type"] = adopted.get("variance_type") or "fixed_small"  # DPM-Solver stores None
    return adopted
