"""What the scheduler refuses, and why."""

from collections.abc import Mapping
from typing import Any

import torch

from .._config import check_choice, check_count
from ..noise.generator import check_floating
from ._swap import is_colored
from ._timesteps import SPACINGS

_CHOICES = {
    "beta_schedule": ("linear", "scaled_linear", "squaredcos_cap_v2", "sigmoid", "laplace"),
    "variance_type": ("fixed_small", "fixed_small_log", "fixed_large", "fixed_large_log", "learned", "learned_range"),
    "prediction_type": ("epsilon", "sample", "v_prediction"),
    "timestep_spacing": SPACINGS,
    "noise_method": ("fft", "cholesky"),
    "trained_noise": ("colored", "white"),
}


def check_options(config: Mapping[str, Any]) -> None:
    check_count("num_train_timesteps", config["num_train_timesteps"])
    check_count("steps_offset", config["steps_offset"], least=0)
    for name, choices in _CHOICES.items():
        check_choice(name, config[name], choices)
    if is_colored(config) and config["variance_type"].startswith("learned"):
        raise ValueError(
            f"variance_type={config['variance_type']!r} scales the noise pixel by pixel, which breaks the "
            'covariance of colored noise. Use "fixed_small" or "fixed_large".'
        )
    if config["predict_white_noise"] and config["prediction_type"] != "epsilon":
        raise ValueError(
            f"predict_white_noise=True means that the network outputs ε, but prediction_type is "
            f'{config["prediction_type"]!r}. Use prediction_type="epsilon", or predict_white_noise=False.'
        )
    if config["predict_white_noise"] and config["trained_noise"] == "white":
        raise ValueError(
            'predict_white_noise=True is for colored training, but trained_noise is "white", as for any stock config. '
            'To train, also pass trained_noise="colored". To sample stock weights, leave predict_white_noise out.'
        )


def check_schedule(betas: torch.Tensor, total: int) -> None:
    if betas.shape != (total,):
        raise ValueError(
            f"Got {betas.numel()} trained_betas for num_train_timesteps={total}. "
            f"Pass a flat list and num_train_timesteps={betas.numel()}."
        )
    valid = (betas >= 0) & (betas < 1)
    valid[-1] |= betas[-1] == 1  # a zero terminal signal
    valid[0] &= 1 - betas[0] < 1
    if not valid.all():
        index = int((~valid).nonzero()[0])
        raise ValueError(
            f"The beta of timestep {index} is {float(betas[index]):g}, but betas must lie between 1e-7 and 1. "
            "Check beta_start, beta_end and trained_betas."
        )


def check_images(name: str, x: torch.Tensor, planar: bool = False, like: torch.Tensor | None = None) -> None:
    check_floating(name, x)
    if planar and x.ndim != 4:
        raise ValueError(
            f"`{name}` has rank {x.ndim} (shape {tuple(x.shape)}), but colored noise needs rank 4: (batch, channels, "
            "height, width). Add the missing axes, or use a stock scheduler for audio, video and token sequences."
        )
    if like is not None and x.shape != like.shape:
        raise ValueError(f"`{name}` has the shape {tuple(x.shape)}, but must match the sample's {tuple(like.shape)}.")
