"""Named recipes: a network, and the settings that differ from the paper's."""

from typing import Any

_CPU_RECIPE: dict[str, Any] = {
    "train_batch_size": 32,
    "learning_rate": 2e-3,
    "lr_warmup_start": 0.0,
    "adam_beta2": 0.99,
    "use_ema": True,
    "predict_white_noise": True,
    "variance_type": "fixed_small",
    "clip_sample": True,
    "ddpm_num_inference_steps": 20,
}

SETTINGS: dict[str, dict[str, Any]] = {
    "paper": {},
    "small": _CPU_RECIPE | {"num_epochs": 14, "mixed_precision": "auto", "guidance_scale": 2.0},
    "tiny": _CPU_RECIPE | {"num_epochs": 2, "class_conditional": False},
}


def _unet(channels: tuple[int, ...], attention_level: int | None = None, **options: Any) -> dict[str, Any]:
    prefixes = ["Attn" if level == attention_level else "" for level in range(len(channels))]
    return {
        "block_out_channels": channels,
        "down_block_types": tuple(f"{prefix}DownBlock2D" for prefix in prefixes),
        "up_block_types": tuple(f"{prefix}UpBlock2D" for prefix in reversed(prefixes)),
        "attention_head_dim": None,
        **options,
    }


# The narrow networks normalise all channels together. Groups of two channels erase an image's mean color,
# which the network then cannot learn to predict.
NETWORKS: dict[str, dict[str, Any]] = {
    "paper": _unet((128, 256, 256, 256), attention_level=1, layers_per_block=2, dropout=0.15),
    "small": _unet((16, 32, 64, 96), layers_per_block=1, norm_num_groups=1),
    "tiny": _unet((16, 32, 32), layers_per_block=1, norm_num_groups=1),
}
