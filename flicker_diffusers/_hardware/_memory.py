"""An estimate of the memory that a batch needs, so that a job that cannot fit fails at its start."""

import math
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import psutil
import torch

_PROBED_SIDES = {1: 4096, 2: 64, 3: 16}
_LIVE_IN_INFERENCE = 4  # activations of the largest size
_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def _capacity(device: torch.device) -> int | None:
    if device.type == "cuda":
        return int(torch.cuda.mem_get_info(device)[1])
    if device.type not in ("cpu", "mps"):
        return None
    limits = [psutil.virtual_memory().total]
    for path in _CONTAINER_LIMITS:
        with suppress(OSError, ValueError):
            limits.append(int(Path(path).read_text()))
    return min(limits)


def _activations(unet: Any, shape: Sequence[int]) -> list[float]:
    """The bytes of each tensor that one sample keeps for the backward pass, scaled up from a small sample."""
    size = [min(side, _PROBED_SIDES[len(shape) - 1]) for side in shape[1:]]
    weights = {parameter.numel() for parameter in unet.parameters()}
    kept: dict[int, torch.Tensor] = {}

    def keep(tensor: torch.Tensor) -> torch.Tensor:
        if tensor.numel() not in weights or tensor.shape[:1] == (1,):
            kept[tensor.data_ptr()] = tensor.detach()
        return tensor

    sample = torch.zeros(1, shape[0], *size, device=unet.device, dtype=unet.dtype, requires_grad=True)
    zero = torch.zeros(1, dtype=torch.long, device=unet.device)
    labels = {"class_labels": zero} if unet.config.get("num_class_embeds") else {}
    with torch.enable_grad(), torch.autograd.graph.saved_tensors_hooks(keep, lambda tensor: tensor):
        unet(sample, zero, **labels)
    sizes = [tensor.nbytes * math.prod(shape[1:]) / math.prod(size) for tensor in kept.values()]
    return sizes or [0]


def check_memory(
    unet: Any, shape: Sequence[int], batch_size: int, flag: str, weight_copies: int = 0, passes: int = 1
) -> float:
    """The bytes needed, roughly. `weight_copies` is above 0 for training, which keeps every activation."""
    try:
        sizes = _activations(unet, shape)
    except RuntimeError:  # a network that takes its own size only
        sizes = [0]
    per_sample = passes * (sum(sizes) if weight_copies else _LIVE_IN_INFERENCE * max(sizes))
    fixed = max(1, weight_copies) * sum(parameter.nbytes for parameter in unet.parameters())
    needed = fixed + batch_size * per_sample
    capacity = _capacity(unet.device)
    if capacity is not None and needed > capacity:
        fitting = int((capacity / 2 - fixed) // max(1, per_sample))
        advice = f"Pass {flag} {fitting}" if fitting >= 1 else "Use a lower --resolution or a smaller network"
        raise MemoryError(
            f"A batch of {batch_size:,} needs about {needed / 1e9:.1f} GB of memory, but {unet.device.type} has "
            f"{capacity / 1e9:.1f} GB. {advice}."
        )
    return needed
