"""The options that the schedulers refuse, and why."""

import math
from collections.abc import Mapping
from numbers import Real
from typing import Any

import torch

from .._validation import check_choice, check_count
from ..noise import check_ndim, check_strength
from ..process.grids import SPACINGS
from ._sigma_grids import chosen_grid
from ._swap import is_colored

_DDPM_CHOICES = {
    "beta_schedule": ("linear", "scaled_linear", "squaredcos_cap_v2", "sigmoid", "laplace"),
    "variance_type": ("fixed_small", "fixed_small_log", "fixed_large", "fixed_large_log", "learned", "learned_range"),
    "prediction_type": ("epsilon", "sample", "v_prediction"),
    "timestep_spacing": SPACINGS,
}


def _check_shared_options(config: Mapping[str, Any]) -> None:
    check_count("num_train_timesteps", config["num_train_timesteps"])
    check_ndim(config["noise_ndim"])
    check_strength(config["noise_strength"])
    check_choice("noise_method", config["noise_method"], ("fft", "cholesky"))
    check_choice("trained_noise", config["trained_noise"], ("colored", "white"))
    for name in (
        "predict_white_noise",
        "second_order",
        "clip_sample",
        "thresholding",
        "stochastic_sampling",
        "measured_start",
    ):
        if config.get(name) not in (None, True, False):
            raise TypeError(f"{name} must be True or False, but got {config[name]!r}.")
    if config["predict_white_noise"] and config["trained_noise"] == "white":
        raise ValueError(
            'predict_white_noise=True is for colored training, but trained_noise is "white", as for any stock config. '
            'To train, also pass trained_noise="colored". To sample stock weights, leave predict_white_noise out.'
        )


def check_flow_options(config: Mapping[str, Any]) -> None:
    _check_shared_options(config)
    check_choice("timestep_spacing", config["timestep_spacing"], ("linspace", "trailing"))
    if not (isinstance(config["shift"], Real) and 0 < float(config["shift"]) < math.inf):
        raise ValueError(f"shift must be a finite number above 0, but got {config['shift']!r}. 1 is no shift.")
    if config["invert_sigmas"] and (is_colored(config) or config["second_order"]):
        raise ValueError(
            "invert_sigmas runs time backwards, which colored noise and second_order do not support. Keep the "
            "pipeline's own scheduler for such weights."
        )
    if config["predict_white_noise"] and config["noise_method"] == "cholesky":
        raise ValueError(
            'A flow with predict_white_noise=True needs noise_method="fft", which has the same covariance: the image '
            "is recovered from the output mode by mode."
        )


def check_ddpm_options(config: Mapping[str, Any]) -> None:
    _check_shared_options(config)
    chosen_grid(config)
    check_count("steps_offset", config["steps_offset"], least=0)
    for name, choices in _DDPM_CHOICES.items():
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


def check_betas(betas: torch.Tensor, total: int) -> None:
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
