"""Muon for the hidden layers and AdamW for the rest, as one optimizer. torch's own Muon takes no convolutions."""

from collections.abc import Mapping
from typing import Any

import torch

_MOMENTUM = 0.95
_ROUNDS = 5
_POLYNOMIAL = (3.4445, -4.775, 2.0315)
_ADAM_RMS = 0.2  # so that both rules can share a learning rate (arXiv 2502.16982)
_EDGE_LAYERS = ("conv_in", "conv_out", "class_embedding")
_SMALL_MATRIX = 2**15  # entries; on a CPU, starting a bfloat16 product of fewer costs more than a float32 one in all


def _orthogonalized(matrix: torch.Tensor) -> torch.Tensor:
    """Newton-Schulz rounds, which bring every singular value near 1."""
    if matrix.shape[0] > matrix.shape[1]:
        return _orthogonalized(matrix.T).T
    linear, cubic, quintic = _POLYNOMIAL
    matrix = matrix / (matrix.norm() + 1e-7)
    for _ in range(_ROUNDS):
        gram = matrix @ matrix.T
        matrix = torch.addmm(matrix, torch.addmm(gram, gram, gram, beta=cubic, alpha=quintic), matrix, beta=linear)
    return matrix


class Muon(torch.optim.AdamW):
    def __init__(self, parameters: Mapping[str, torch.Tensor], precision: torch.dtype, **options: Any) -> None:
        hidden = {n for n, p in parameters.items() if p.ndim > 1 and not any(edge in n for edge in _EDGE_LAYERS)}
        groups = [[p for n, p in parameters.items() if (n in hidden) == is_hidden] for is_hidden in (False, True)]
        super().__init__([{"params": group} for group in groups], foreach=True, **options)
        self.precision = precision

    @torch.no_grad()
    def step(self, closure: Any = None) -> Any:
        group = self.param_groups[1]
        for parameter in group["params"]:
            if parameter.grad is None:
                continue
            state = self.state[parameter]
            if not state:  # AdamW expects a step in every state that it loads
                state |= {"step": torch.zeros(()), "momentum": torch.zeros_like(parameter)}
            state["momentum"].lerp_(parameter.grad, 1 - _MOMENTUM)
            ahead = parameter.grad.lerp(state["momentum"], _MOMENTUM).flatten(1)
            is_small = ahead.device.type == "cpu" and ahead.numel() < _SMALL_MATRIX
            update = _orthogonalized(ahead.to(torch.float32 if is_small else self.precision)).reshape(parameter.shape)
            parameter.mul_(1 - group["lr"] * group["weight_decay"])
            parameter.add_(update, alpha=-group["lr"] * _ADAM_RMS * max(ahead.shape) ** 0.5)
            parameter.grad = None  # so AdamW passes over it
        return super().step(closure)
