"""The machine: which device to run on, and whether a batch fits its memory."""

from ._devices import pick_device
from ._memory import check_memory

__all__ = ["check_memory", "pick_device"]
