"""Global settings of torch that some of our work changes, and restores."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import Any

import torch


def own_random_state(device: torch.device) -> AbstractContextManager[None]:
    """`torch.manual_seed` seeds every device, so those of a GPU are kept even for work on the CPU."""
    kind = device.type if device.type in ("mps", "xpu") else "cuda"
    return torch.random.fork_rng(range(torch.get_device_module(kind).device_count()), device_type=kind)


@contextmanager
def full_precision() -> Iterator[None]:
    """Turn TF32 off. Its 10 bits drown a small difference of two large numbers, which most statistics are."""
    switches: tuple[Any, ...] = (torch.backends.cuda.matmul, torch.backends.cudnn)
    before = [switch.allow_tf32 for switch in switches]
    for switch in switches:
        switch.allow_tf32 = False
    try:
        yield
    finally:
        for switch, allowed in zip(switches, before, strict=True):
            switch.allow_tf32 = allowed
