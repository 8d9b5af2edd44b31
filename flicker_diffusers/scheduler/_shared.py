"""What the two schedulers share: the noise, the loss, and reading a stock scheduler's config."""

import logging
from collections.abc import Callable, Mapping
from typing import Any

import torch

from .._config import AtomicConfig, explicit_config, init_defaults, seal
from .._files import StrPath
from .._validation import refuse_unknown
from ..noise import ColoredNoiseGenerator
from ..process import ForwardProcess
from ._swap import check_saved, format_needed

logger = logging.getLogger(__name__)


class ColoredScheduler(AtomicConfig):
    """Listed before the stock scheduler that a class extends."""

    config: Any
    register_to_config: Callable[..., None]
    noise: ColoredNoiseGenerator | None

    @property
    def process(self) -> ForwardProcess:
        """The forward process that the config describes."""
        raise NotImplementedError

    @staticmethod
    def _adopt(config: Mapping[str, Any], own_keys: Mapping[str, Any]) -> dict[str, Any]:
        """The config that gives this class the source's forward process."""
        raise NotImplementedError

    @classmethod
    def _check_file(cls, config: dict[str, Any], file: StrPath) -> None:
        check_saved(config, cls, file)

    def _swap_notice(self) -> str:
        raise NotImplementedError

    def _make_noise(self) -> None:
        config = self.config
        eta, spectrum, boost = config.noise_eta, config.noise_spectrum, config.noise_high_frequency_boost
        self.noise = None
        if eta is not None or spectrum is not None or boost:
            self.noise = ColoredNoiseGenerator(
                0.2 if eta is None else eta, config.noise_method, spectrum, boost, config.noise_ndim
            )
            checked = self.noise.config
            self.register_to_config(noise_eta=None if eta is None else checked.eta, noise_spectrum=checked.spectrum)
        seal(self, format_needed(self.config))

    @property
    def _forward_noise(self) -> ColoredNoiseGenerator | None:
        return self.noise if self.config.trained_noise == "colored" else None

    @classmethod
    def from_config(cls, config: Any = None, return_unused_kwargs: bool = False, **kwargs: Any) -> Any:
        """Build from another scheduler's config, keeping its forward process."""
        own = init_defaults(cls)
        if not return_unused_kwargs:
            refuse_unknown(kwargs, own, cls.__name__)
        source = explicit_config(config, cls.__name__)
        adopted = cls._adopt(source, own)
        known = {key: value for key, value in adopted.items() if key in own}
        scheduler, unused = super().from_config(known, True, **kwargs)  # type: ignore[misc]
        # Another solver's options ride along, so that swapping back restores them.
        foreign = {key: value for key, value in adopted.items() if key not in own and not key.startswith("_")}
        scheduler.register_to_config(**foreign)
        is_swap = "trained_noise" not in source and "trained_noise" not in kwargs
        if is_swap and scheduler.noise is not None:
            logger.warning(
                '%s: this config comes from weights trained on white noise (trained_noise="white"), so %s',
                cls.__name__,
                scheduler._swap_notice(),
            )
        return (scheduler, unused) if return_unused_kwargs else scheduler

    def training_loss(
        self,
        model_output: torch.Tensor,
        original_samples: torch.Tensor,
        noise: torch.Tensor,
        timesteps: torch.Tensor,
        reduction: str = "mean",
    ) -> torch.Tensor:
        """rᵀ Σ⁻¹ r per element, where r is the output's residual. Always in float32 or wider.

        With `predict_white_noise` it is the plain MSE. `reduction` is "mean", "sum" over the batch, or "none" for
        one value a sample.
        """
        return self.process.loss(model_output, original_samples, noise, timesteps, reduction)
