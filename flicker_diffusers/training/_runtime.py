"""The process around the loop: its accelerator, and the signals that stop it."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import timedelta
from importlib.util import find_spec
from pathlib import Path

import torch
from accelerate import Accelerator, InitProcessGroupKwargs
from accelerate.tracking import get_available_trackers

from .settings import RunSettings

# The other ranks wait while the first decodes the data or samples a preview.
_PATIENCE = timedelta(hours=24)
SIGNALS = (signal.SIGINT, signal.SIGTERM)


def has_native_bf16() -> bool:
    if torch.cuda.is_available():
        return torch.cuda.is_bf16_supported(including_emulation=False)
    features = torch.cpu.get_capabilities()
    return not torch.backends.mps.is_available() and any(features.get(key) for key in ("avx512_bf16", "amx_bf16"))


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
    precision = settings.mixed_precision
    if precision == "auto":
        precision = "bf16" if has_native_bf16() else None
    accelerator = Accelerator(
        mixed_precision=precision,
        log_with=_tracker(settings.logger),
        project_dir=str(Path(settings.output_dir, settings.logging_dir)),
        kwargs_handlers=[InitProcessGroupKwargs(timeout=_PATIENCE)],
    )
    accelerator.gradient_accumulation_steps = 1  # the loop accumulates by itself, whatever the launcher says
    if accelerator.mixed_precision == "fp16" and accelerator.device.type == "cpu":
        raise ValueError("--mixed_precision fp16 needs a GPU. On a CPU use bf16 or no.")
    return accelerator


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
