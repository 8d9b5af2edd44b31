"""`ForwardProcess`: everything that training and sampling need to know about how the weights see noise."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch

from .._validation import check_choice
from ..noise import ColoredNoiseGenerator, Generators, dct, idct, white_noise, working_dtype
from .checks import check_like, check_rank
from .clipping import Clamp, Threshold
from .schedules import Level, Schedule

__all__ = ["ForwardProcess"]

# Every kind of network output is p x₀ + q L ε. These give (p, q).
_WEIGHTS: dict[str, Callable[[Level], tuple[Any, Any]]] = {
    "epsilon": lambda level: (0.0, 1.0),
    "sample": lambda level: (1.0, 0.0),
    "v_prediction": lambda level: (-level.noise, level.signal),
    "flow": lambda level: (-1.0, 1.0),
}
_SOLVER_ROUNDS = 24  # each about halves the error


def _is_zero(value: Any) -> bool:
    return isinstance(value, float) and value == 0


@dataclass(frozen=True)
class ForwardProcess:
    """x_t = a x₀ + b L ε, with white ε, and what the network predicts from x_t.

    Attributes:
        schedule: Gives the `Level` (a, b) of each timestep.
        noise: Holds L. None is white noise.
        prediction: The output is L ε ("epsilon"), x₀ ("sample"), a L ε − b x₀ ("v_prediction") or L ε − x₀ ("flow").
        white_output: The output holds ε in place of L ε, which makes the loss a plain MSE.
        clipping: The limit on a predicted x₀, if any.
    """

    schedule: Schedule
    noise: ColoredNoiseGenerator | None
    prediction: str
    white_output: bool = False
    clipping: Clamp | Threshold | None = None

    def level(self, timestep: float) -> Level:
        """The amplitudes of one timestep.

        Args:
            timestep: It may lie between two whole ones.

        Returns:
            (a, b), as Python floats.
        """
        return self.schedule.level(timestep)

    def colorize(self, white: torch.Tensor, *, transpose: bool = False) -> torch.Tensor:
        """L x.

        Args:
            white: x, (N, C, *grid).
            transpose: Apply Lᵀ.

        Returns:
            A tensor of the same shape.
        """
        return white if self.noise is None else self.noise.colorize(white, transpose=transpose)

    def whiten(self, colored: torch.Tensor, *, transpose: bool = False) -> torch.Tensor:
        """L⁻¹ x.

        Args:
            colored: x, (N, C, *grid).
            transpose: Apply L⁻ᵀ.

        Returns:
            A tensor of the same shape.
        """
        return colored if self.noise is None else self.noise.whiten(colored, transpose=transpose)

    def draw_noise(self, like: torch.Tensor, generator: Generators = None) -> torch.Tensor:
        """A fresh L ε.

        Args:
            like: Gives the shape (N, C, *grid), the device and the dtype.
            generator: One, or one a sample.

        Returns:
            The noise.
        """
        draw = white_noise if self.noise is None else self.noise.sample
        return draw(like.shape, generator, like.device, like.dtype)

    def mode_variances(self, like: torch.Tensor) -> torch.Tensor:
        """The variance of L ε in each DCT mode.

        Args:
            like: Gives the grid, the device and the dtype.

        Returns:
            A table in the grid's shape, or the scalar 1 for white noise.
        """
        return like.new_ones(()) if self.noise is None else self.noise.mode_variances_like(like)

    def clip(self, clean: torch.Tensor) -> torch.Tensor:
        """Apply `clipping`, if there is one.

        Args:
            clean: A predicted x₀, (N, C, *grid).

        Returns:
            A tensor of the same shape.
        """
        return clean if self.clipping is None else self.clipping(clean)

    def add_noise(self, clean: torch.Tensor, white: torch.Tensor, timesteps: torch.Tensor | float) -> torch.Tensor:
        """x_t = a x₀ + b L ε.

        Args:
            clean: x₀, (N, C, *grid).
            white: Standard white noise ε, of the same shape.
            timesteps: One, or (N,).

        Returns:
            x_t, with the shape and dtype of `clean`.

        Raises:
            ValueError: The shapes differ, or a timestep is off the schedule.
        """
        wide, white, level = self.training_inputs(clean, white, timesteps)
        return (level.signal * wide + level.noise * self.colorize(white)).to(clean.dtype)

    def loss(
        self,
        output: torch.Tensor,
        clean: torch.Tensor,
        white: torch.Tensor,
        timesteps: torch.Tensor | float,
        reduction: str = "mean",
        *,
        whitened: bool = True,
    ) -> torch.Tensor:
        """rᵀ Σ⁻¹ r per element for the output's residual r, or rᵀ r for a white output.

        Args:
            output: The network's output for x_t.
            clean: x₀, (N, C, *grid).
            white: Standard white noise ε, of the same shape.
            timesteps: One, or (N,).
            reduction: "mean" or "sum" over the batch, or "none".
            whitened: False gives rᵀ r for a colored output too.

        Returns:
            A scalar, or (N,) for "none".

        Raises:
            ValueError: The shapes differ, or a timestep is off the schedule.
        """
        check_choice("reduction", reduction, ("mean", "sum", "none"))
        clean, white, level = self.training_inputs(clean, white, timesteps)
        check_like("model_output", output, clean)
        of_clean, of_noise = _WEIGHTS[self.prediction](level)
        noise_part = output.to(clean.dtype) - of_clean * clean
        residual = (noise_part if self.white_output else self.whiten(noise_part)) - of_noise * white
        if not (whitened or self.white_output):
            residual = self.colorize(residual)
        losses = residual.square().flatten(1).mean(1)
        if reduction == "none":
            return losses
        return losses.mean() if reduction == "mean" else losses.sum()

    def training_inputs(
        self, clean: torch.Tensor, white: torch.Tensor, timesteps: torch.Tensor | float
    ) -> tuple[torch.Tensor, torch.Tensor, Level]:
        """x₀, ε and their level, checked and in float32 or wider: in 16 bits the first level has no noise.

        Args:
            clean: x₀, (N, C, *grid).
            white: Standard white noise ε, of the same shape.
            timesteps: One, or (N,).

        Returns:
            x₀, ε, and a level whose tensors broadcast against them.

        Raises:
            ValueError: The shapes differ, or a timestep is off the schedule.
        """
        check_rank("original_samples", clean, self.noise, self.prediction == "flow")
        check_like("noise", white, clean)
        clean = clean.to(working_dtype(clean.dtype))
        return clean, white.to(clean.dtype), self.schedule.levels(timesteps, clean)

    def check_predicts_image(self, level: Level) -> None:
        """Refuse a level at which the output says nothing about x₀, unless a clamp bounds the guess.

        Args:
            level: The level of a network call.

        Raises:
            ValueError: The network predicts noise, and the level has no signal.
        """
        if self.prediction == "epsilon" and _is_zero(level.signal) and not isinstance(self.clipping, Clamp):
            raise ValueError(
                "This schedule ends with no signal (rescale_betas_zero_snr), where a noise prediction says nothing "
                'about the image. Start below that timestep, with timestep_spacing="leading" and 2 to '
                f'{len(self.schedule.timesteps) // 2} steps, or train new weights with prediction_type="v_prediction".'
            )

    def clean_from_output(self, output: torch.Tensor, sample: torch.Tensor, level: Level) -> torch.Tensor:
        """The image that an output predicts.

        Args:
            output: The network's output, (N, C, *grid).
            sample: Its input x_t, of the same shape.
            level: The amplitudes (a, b) of `sample`.

        Returns:
            x̂₀, not yet clipped.

        Raises:
            ValueError: The network predicts noise, and the level has no signal.
        """
        self.check_predicts_image(level)
        of_clean, of_noise = _WEIGHTS[self.prediction](level)
        if _is_zero(of_noise) and of_clean == 1:
            return output
        # Eliminate the noise between x = a x₀ + b L ε and the output.
        noise_free = of_noise * sample - level.noise * (self.colorize(output) if self.white_output else output)
        plain = of_noise * level.signal
        colored = -of_clean * level.noise
        if self.white_output and self.noise is not None and not _is_zero(of_clean):
            return self._solve(plain, colored, noise_free)
        return noise_free / (plain + colored)

    def output_from_clean(self, clean: torch.Tensor, sample: torch.Tensor, level: Level) -> torch.Tensor:
        """The output that `clean_from_output` turns into `clean`.

        Args:
            clean: x₀, (N, C, *grid).
            sample: x_t, of the same shape.
            level: The amplitudes (a, b) of `sample`.

        Returns:
            A tensor of the same shape.
        """
        of_clean, of_noise = _WEIGHTS[self.prediction](level)
        noise = self.noise_from_clean(clean, sample, level)
        return of_clean * clean + of_noise * (self.whiten(noise) if self.white_output else noise)

    def noise_from_clean(self, clean: torch.Tensor, sample: torch.Tensor, level: Level) -> torch.Tensor:
        """The L ε that leads from `clean` to `sample`.

        Args:
            clean: x₀, (N, C, *grid).
            sample: x_t, of the same shape.
            level: The amplitudes (a, b) of `sample`.

        Returns:
            A tensor of the same shape.
        """
        return (sample - level.signal * clean) / level.noise

    def _solve(self, plain: Any, colored: Any, target: torch.Tensor) -> torch.Tensor:
        """x with (plain + colored · L) x = target. L is nearly diagonal in the DCT, so refinement converges."""
        diagonal = plain + colored * self.mode_variances(target).sqrt()
        solution = idct(dct(target) / diagonal)
        for _ in range(_SOLVER_ROUNDS):
            residual = target - plain * solution - colored * self.colorize(solution)
            solution = solution + idct(dct(residual) / diagonal)
        return solution
