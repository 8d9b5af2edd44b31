"""A pretend accelerator, for a process of its own. It computes on the CPU, and enforces what a real one would.

A tensor on it cannot meet a CPU tensor other than a scalar or an index, nor a CPU generator. It can also be told to
have no float64, like Apple's.
"""

import torch
from torch.utils import _pytree as pytree
from torch.utils._python_dispatch import return_and_correct_aliasing
from torch.utils.backend_registration import _setup_privateuseone_for_python_backend

_setup_privateuseone_for_python_backend("guest")
GUEST = torch.device("guest:0")
forbidden_dtypes = set()


class OnGuest(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    @staticmethod
    def __new__(cls, backing):
        if backing.dtype in forbidden_dtypes:
            raise TypeError(f"{GUEST} does not support {backing.dtype}")
        shell = torch.Tensor._make_wrapper_subclass(
            cls, backing.size(), backing.stride(), backing.storage_offset(), dtype=backing.dtype, device=GUEST
        )
        shell.backing = backing.resolve_conj().resolve_neg()
        return shell

    def __repr__(self):
        return f"OnGuest({self.backing})"

    def tolist(self):
        return self.backing.tolist()

    @classmethod
    def __torch_dispatch__(cls, func, types, args=(), kwargs=None):
        return _dispatch(func, args, kwargs or {})


def _refuse_mixing(name, args, kwargs):
    if name in ("copy_", "_to_copy"):
        return
    takes_cpu_indices = name == "index" or "index_put" in name
    operands = pytree.tree_leaves([args[:1], args[2:] if takes_cpu_indices else args[1:], kwargs])
    if any(type(one) in (torch.Tensor, torch.nn.Parameter) and one.ndim > 0 for one in operands):
        raise RuntimeError(f"{name} mixes tensors on {GUEST} and on the CPU")
    if any(isinstance(one, torch.Generator) for one in operands):
        raise RuntimeError(f"{name} on {GUEST} got a generator of the CPU")


def _dispatch(func, args, kwargs):
    name = func.overloadpacket.__name__
    _refuse_mixing(name, args, kwargs)
    cpu_args, cpu_kwargs = pytree.tree_map_only(OnGuest, lambda shell: shell.backing, (args, dict(kwargs)))
    destination = cpu_kwargs.get("device") or GUEST
    if "device" in cpu_kwargs:
        cpu_kwargs["device"] = torch.device("cpu")
    values = func(*cpu_args, **cpu_kwargs)
    if name == "copy_":
        return args[0]
    if destination.type == "cpu":
        return values
    return return_and_correct_aliasing(func, args, kwargs, pytree.tree_map_only(torch.Tensor, OnGuest, values))


def _register(library):
    """These have no tensor whose class could be asked, or are called past it."""
    for name in (
        *("empty.memory_format", "empty_strided.default", "linspace.default", "eye.default", "eye.m"),
        *("arange.default", "arange.start", "arange.start_step", "_local_scalar_dense.default"),
    ):
        packet, overload = name.split(".")
        func = getattr(getattr(torch.ops.aten, packet), overload)
        library.impl(func, lambda *args, func=func, **kwargs: _dispatch(func, args, kwargs), "PrivateUse1")

    def copy_from(source, target, non_blocking=False):
        return _dispatch(torch.ops.aten.copy_.default, (target, source), {})

    library.impl("_copy_from", copy_from, "PrivateUse1")
    return library


_KEPT_ALIVE = _register(torch.library.Library("aten", "IMPL"))
