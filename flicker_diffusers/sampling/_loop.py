"""The sampling loop of a pipeline call, with its callback and its check for non-finite values."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import torch

from ..noise.generator import Generators
from ..process._tensor_checks import check_like, non_finite
from ._base import Network, Sampler

CALLBACK_TENSORS = ("latents", "noise_pred", "pred_original_sample")
Callback = Callable[[Any, int, torch.Tensor, dict[str, torch.Tensor]], dict[str, torch.Tensor] | None]


@dataclass(frozen=True)
class Observer:
    """A user's callback, with the tensors that it asked for."""

    pipeline: Any
    callback: Callback
    names: tuple[str, ...]

    @classmethod
    def of(cls, pipeline: Any, callback: Callback | None, names: Sequence[str] | None) -> "Observer | None":
        # diffusers' callback objects name their own tensors.
        names = tuple(getattr(callback, "tensor_inputs", ("latents",) if names is None else names))
        unknown = [name for name in names if name not in CALLBACK_TENSORS]
        if unknown:
            raise ValueError(
                f"callback_on_step_end_tensor_inputs has {unknown}. Give a list of any of {list(CALLBACK_TENSORS)}."
            )
        return None if callback is None else cls(pipeline, callback, names)

    def after_step(
        self,
        sampler: Sampler,
        index: int,
        timestep: torch.Tensor,
        inputs: torch.Tensor,
        output: torch.Tensor,
        state: torch.Tensor,
    ) -> torch.Tensor:
        """The state to go on from."""
        tensors = {"latents": sampler.to_pixels(state), "noise_pred": output}
        if "pred_original_sample" in self.names:
            tensors["pred_original_sample"] = sampler.process.clip(sampler.predicted_image(output, inputs, index))
        changed = self.show(index, timestep, tensors)
        return state if changed is None else sampler.from_pixels(changed)

    def show(self, index: int, timestep: torch.Tensor, tensors: dict[str, torch.Tensor]) -> torch.Tensor | None:
        """The latents that the callback returns, if it returns any."""
        changed = self.callback(self.pipeline, index, timestep, {name: tensors[name] for name in self.names})
        if not changed or "latents" not in changed:
            return None
        check_like("latents", changed["latents"], tensors["latents"])
        return changed["latents"]


def denoise(
    sampler: Sampler,
    network: Network,
    state: torch.Tensor,
    generator: Generators,
    observer: Observer | None,
    progress: Callable[[torch.Tensor], Iterable[torch.Tensor]],
) -> torch.Tensor:
    sums = []  # read once, after the loop, so that no step waits for the device
    for index, timestep in enumerate(progress(sampler.timesteps.to(state.device))):
        inputs = sampler.network_input(state, index)
        output = network(inputs, timestep)
        state = sampler.advance(output, inputs, index, state, generator)
        if observer is not None:
            state = observer.after_step(sampler, index, timestep, inputs, output, state)
        sums.append(output.sum() + state.sum())
    finite = torch.stack(sums).isfinite().tolist()
    if not all(finite):
        index = finite.index(False)
        raise non_finite(f"at step {index + 1} of {len(finite)}, timestep {sampler.timesteps[index]:g}")
    return sampler.to_pixels(state)
