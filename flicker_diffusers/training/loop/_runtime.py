"""The process around the loop: its accelerator, and the signals that stop it."""

import os
import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from datetime import timedelta
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import torch
from accelerate import Accelerator, InitProcessGroupKwargs
from accelerate.tracking import get_available_trackers
from accelerate.utils import patch_environment

from ..._hardware import pick_device
from ..settings import RunSettings

# The other ranks wait while the first decodes the data or samples a preview.
_PATIENCE = timedelta(hours=24)
SIGNALS = (signal.SIGINT, signal.SIGTERM)


def has_native_bf16(device: torch.device) -> bool:
    if device.type == "cuda":
        return torch.cuda.get_device_capability(device)[0] >= 8
    if device.type != "cpu":
        return False
    with suppress(OSError):
        return any(flag in Path("/proc/cpuinfo").read_text() for flag in ("avx512_bf16", "amx_bf16"))
    features: dict[str, bool] = getattr(torch.cpu, "get_capabilities", dict)()
    return any(features.get(key) for key in ("avx512_bf16", "amx_bf16"))


@contextmanager
def _on_device(name: str | None) -> Iterator[None]:
    """accelerate takes a device from this variable alone."""
    if name is not None and int(os.environ.get("WORLD_SIZE", "1")) > 1 and name not in ("cpu", "cuda"):
        raise ValueError(f"--device {name} would put every rank on one device. Leave it out under a launcher.")
    with patch_environment(**({"accelerate_torch_device": name} if name and name != "cuda" else {})):
        yield


def _tracker(name: str | None) -> str | None:
    if name is None:
        return "tensorboard" if find_spec("tensorboard") else None
    if name.lower() == "none":
        return None
    installed = [str(tracker) for tracker in get_available_trackers()]
    if name not in installed:
        raise ValueError(
            f"--logger {name} is not installed. Install it, or use one of: {', '.join([*installed, 'none'])}."
        )
    return name


def make_accelerator(settings: RunSettings) -> Accelerator:
    pick_device(settings.device)
    # accelerate fixes its precision for the life of the process, and only fp16 needs its loss scaling.
    precision = settings.mixed_precision if settings.mixed_precision in (None, "fp16") else "no"
    with _on_device(settings.device):
        accelerator = Accelerator(
            cpu=settings.device == "cpu",
            mixed_precision=precision,
            log_with=_tracker(settings.logger),
            project_dir=str(Path(settings.output_dir, settings.logging_dir)),
            kwargs_handlers=[InitProcessGroupKwargs(timeout=_PATIENCE)],
        )
    accelerator.gradient_accumulation_steps = 1  # the loop accumulates by itself, whatever the launcher says
    if accelerator.mixed_precision == "fp16" and accelerator.device.type == "cpu":
        raise ValueError("--mixed_precision fp16 needs a GPU. On a CPU use bf16 or no.")
    return accelerator


def precision_of(settings: RunSettings, accelerator: Accelerator) -> str:
    if settings.mixed_precision == "auto":
        return "bf16" if has_native_bf16(accelerator.device) else "no"
    return settings.mixed_precision or accelerator.mixed_precision


def autocaster(settings: RunSettings, accelerator: Accelerator) -> Callable[[], AbstractContextManager[Any]]:
    dtype = {"bf16": torch.bfloat16, "fp16": torch.float16}.get(precision_of(settings, accelerator))
    return nullcontext if dtype is None else partial(torch.autocast, accelerator.device.type, dtype)


@contextmanager
def stop_requests() -> Iterator[list[int]]:
    """Collect SIGINT and SIGTERM in a list, so that the loop can save before it stops."""
    received: list[int] = []
    numbers = SIGNALS if threading.current_thread() is threading.main_thread() else ()
    before = {number: signal.signal(number, lambda number, _: received.append(number)) for number in numbers}
    try:
        yield received
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)
