"""Changes to one object, or to one stretch of code, that end with a `with` block."""

import functools
import inspect
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any

import torch
from torch.overrides import TorchFunctionMode


@contextmanager
def shadowed(owner: Any, name: str, value: Any) -> Iterator[None]:
    """Give one object another attribute for a while, past any `__setattr__` that would register it."""
    attributes = vars(owner)
    before = {name: attributes[name]} if name in attributes else {}
    attributes[name] = value
    try:
        yield
    finally:
        del attributes[name]
        attributes.update(before)


class PendingCall:
    """A call that has not been made yet, with its arguments by name."""

    def __init__(self, method: Callable[..., Any], args: tuple[Any, ...], kwargs: dict[str, Any]) -> None:
        self._method = method
        self._bound = inspect.signature(method).bind(*args, **kwargs)
        self.arguments = self._bound.arguments

    def __call__(self) -> Any:
        return self._method(*self._bound.args, **self._bound.kwargs)


def wrapped(owner: Any, name: str, wrapper: Callable[[PendingCall], Any]) -> AbstractContextManager[None]:
    """Route a method through `wrapper`, if the object has it. Its signature stays, since pipelines read that."""
    method = getattr(owner, name, None)
    if method is None:
        return nullcontext()
    replacement = functools.wraps(method)(lambda *args, **kwargs: wrapper(PendingCall(method, args, kwargs)))
    return shadowed(owner, name, replacement)


class ColoredDraws(TorchFunctionMode):
    """Inside a step, colors each normal draw that has the shape of the latents."""

    def __init__(self, shape: torch.Size, colorize: Callable[[torch.Tensor], torch.Tensor]) -> None:
        super().__init__()
        self._shape = shape
        self._colorize = colorize

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **(kwargs or {}))
        is_fresh_noise = func in (torch.randn, torch.randn_like) and result.shape[1:] == self._shape[1:]
        return self._colorize(result) if is_fresh_noise else result
