"""Which device to run on."""

import torch


def pick_device(name: str | None) -> torch.device:
    """The named device if it exists, or by default the best one."""
    backends = {"cuda": torch.cuda, "xpu": getattr(torch, "xpu", None), "mps": torch.backends.mps}
    best = next((kind for kind, backend in backends.items() if backend and backend.is_available()), "cpu")
    if name is None:
        return torch.device(best)
    kind, _, number = name.partition(":")
    count = torch.cuda.device_count() if kind == "cuda" else None
    has_number = not number or (number.isdecimal() and (count is None or int(number) < count))
    if kind not in ("cpu", best) or not has_number:
        raise ValueError(f"--device {name} is not available here. Use {best}, or leave it out.")
    return torch.device(name)
