"""What the two schedulers share: the noise, the step, the loss, and reading a stock scheduler's config."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import torch

from .._io import to_json
from .._io.configs import explicit_config, init_defaults, named_config
from .._validation import refuse_unknown
from ..integration import Caller, denoisers
from ..noise import ColoredNoiseGenerator, Generators, Start, check_floating, working_dtype
from ..process import ForwardProcess
from ..process.checks import checked_finite
from ..solvers import AncestralSolver, Step
from ._guards import as_history, replace_stock_start
from ._saving import SavedScheduler
from ._swap import format_needed
from ._watch import WhiteWeightsWatch

logger = logging.getLogger(__name__)


class ColoredScheduler(SavedScheduler):
    """Listed before the stock scheduler that a class extends."""

    config: Any
    noise: ColoredNoiseGenerator | None
    start: Start | None
    _watch: WhiteWeightsWatch
    _last: Step | None
    _is_built = False

    @property
    def process(self) -> ForwardProcess:
        """The forward process that the config describes."""
        raise NotImplementedError

    @staticmethod
    def _adopt(config: Mapping[str, Any], own_keys: Mapping[str, Any]) -> dict[str, Any]:
        """The config that gives this class the source's forward process."""
        raise NotImplementedError

    def _swap_notice(self) -> str:
        raise NotImplementedError

    def solver(self, timesteps: Sequence[float]) -> AncestralSolver:
        """What `step` does, free of any run's state.

        Args:
            timesteps: The grid.

        Returns:
            An internal object.
        """
        raise NotImplementedError

    def continue_from(self, sample: torch.Tensor) -> None:
        """Take a corrected `prev_sample` as the last step's own, so that the next one keeps its order.

        Args:
            sample: What the next step will be given.
        """
        if self._last is not None:
            self._last = replace(self._last, sample=sample.clone())

    def _grid_timesteps(self) -> list[float]:
        raise NotImplementedError

    def _forget_the_run(self) -> None:
        self._solver: AncestralSolver | None = None
        self._last = None
        self._has_noised = False

    def _step(
        self, output: torch.Tensor, index: int, sample: torch.Tensor, generator: Generators
    ) -> tuple[torch.Tensor, torch.Tensor]:
        """The solver's step at one place of the grid, with the guards that a loop of somebody else's needs."""
        solver = self._solver = self._solver or self.solver(self._grid_timesteps())
        if solver.levels[index].noise == 0:  # some pipelines end their own grid at σ = 0
            return sample, sample
        check_floating("sample", sample)
        wide = sample.to(working_dtype(sample.dtype))
        step = solver.step(index, output, wide, self._last, generator)
        if index == 0:
            if solver.process.noise is not None and not torch.compiler.is_compiling():
                for network in denoisers(Caller.find().pipeline):
                    self._watch.check_record(network)
            step = replace_stock_start(solver, step, wide, None if self._has_noised else self.start)
        self._watch.see(solver, step, output, wide)
        is_last = solver.levels[index + 1].noise == 0
        result = checked_finite(step.sample, output, solver.timesteps[index], is_last)
        dtype = output.dtype if solver.process.prediction == "flow" else sample.dtype  # as the stock steps return it
        self._last = as_history(step, dtype) if solver.second_order and not is_last else None
        return result.to(dtype), step.clean.to(dtype)

    def _make_noise(self) -> None:
        config = self.config
        eta = config.noise_eta
        spectrum = config.noise_spectrum
        boost = config.noise_high_frequency_boost
        moments = config.get("start_moments") if config.get("measured_start") else None
        self.noise = None
        self.start = None if moments is None else Start.from_text(moments)
        if eta is not None or spectrum is not None or boost:
            self.noise = ColoredNoiseGenerator(
                eta=0.2 if eta is None else eta,
                method=config.noise_method,
                spectrum=spectrum,
                high_frequency_boost=boost,
                ndim=config.noise_ndim,
                strength=config.noise_strength,
                start_moments=moments,
            )
            checked = self.noise.config
            self.register_to_config(noise_eta=None if eta is None else checked.eta, noise_spectrum=checked.spectrum)
        self._seal(format_needed(named_config(self)))
        self._watch = WhiteWeightsWatch(type(self).__name__)
        if moments is not None:  # they were measured for these weights
            self._watch.settle()
        self._forget_the_run()
        self._is_built = True

    def register_to_config(self, **kwargs: Any) -> None:
        """Change options, as training scripts do. They are checked and take effect as in the constructor.

        Args:
            **kwargs: The new values.

        Raises:
            ValueError: The constructor would refuse them. The scheduler is then unchanged.
        """
        options = init_defaults(type(self)) if self._is_built else {}
        if kwargs.keys() & options.keys():
            values = {**self.config, **kwargs}
            rebuilt = type(self)(**{key: values[key] for key in options})
            kwargs = {**values, **rebuilt.config}
            if to_json(kwargs) != to_json(dict(self.config)):
                vars(self).update(vars(rebuilt), _watch=self._watch)
        super().register_to_config(**kwargs)  # type: ignore[misc]

    @property
    def _forward_noise(self) -> ColoredNoiseGenerator | None:
        return self.noise if self.config.trained_noise == "colored" else None

    @classmethod
    def from_config(cls, config: Any = None, return_unused_kwargs: bool = False, **kwargs: Any) -> Any:
        """Build from another scheduler's config, keeping its forward process.

        Args:
            config: The `config` of one of our schedulers, or of a stock one.
            return_unused_kwargs: Also return the `kwargs` that are no options, in place of refusing them.
            **kwargs: Options that replace the config's.

        Returns:
            The scheduler; with `return_unused_kwargs`, a pair of it and those.

        Raises:
            TypeError: `config` is no dictionary, or an option is unknown.
            ValueError: The config describes a process that this class cannot sample.
        """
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
        scheduler._watch.settle()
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
        """rᵀ Σ⁻¹ r per element, where r is the output's residual. With `predict_white_noise` it is the plain MSE.

        Args:
            model_output: The network's output, (N, C, *grid).
            original_samples: The clean samples x₀, of the same shape.
            noise: The standard white noise that they were noised with.
            timesteps: One, or (N,).
            reduction: "mean" or "sum" over the batch, or "none".

        Returns:
            A scalar, or (N,) for "none". It is in float32 or wider.

        Raises:
            ValueError: The shapes differ, or a timestep is off the schedule.
        """
        self._watch.settle()  # the weights are being trained on this noise
        return self.process.loss(model_output, original_samples, noise, timesteps, reduction)
