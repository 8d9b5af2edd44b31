"""The sampling loop of a call, with its callback and its check for non-finite values."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass

import torch

from ..noise import Generators
from ..process.checks import check_like, non_finite
from ._base import Network, Sampler

CALLBACK_TENSORS = ("latents", "noise_pred", "pred_original_sample")
StepTensors = dict[str, torch.Tensor]


@dataclass(frozen=True)
class Observer:
    """A user's callback, with the tensors that it asked for."""

    callback: Callable[[int, torch.Tensor, StepTensors], StepTensors | None]
    names: tuple[str, ...]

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

    def show(self, index: int, timestep: torch.Tensor, tensors: StepTensors) -> torch.Tensor | None:
        """The latents that the callback returns, if it returns any."""
        changed = self.callback(index, timestep, {name: tensors[name] for name in self.names})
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
    """Call the network at each of the sampler's timesteps, from its first `state`, and return the image."""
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
