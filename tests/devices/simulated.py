"""A device that computes on the CPU, and is as strict as a GPU.

It refuses mixed devices and the CPU's generators, and counts the times that the host would wait.
Importing this takes torch's `privateuse1` device for good, so it needs a process of its own.
"""

import collections
import contextlib

import torch
from torch.utils._python_dispatch import TorchDispatchMode, return_and_correct_aliasing
from torch.utils.backend_registration import (
    _DummyBackendModule,
    _setup_privateuseone_for_python_backend,
)

aten = torch.ops.aten
waits = collections.Counter()  # By operator.
# Their results' sizes, or their errors, are read on the host.
_WAITING = """
    _local_scalar_dense nonzero masked_select equal allclose bincount _unique2 unique_dim
    unique_consecutive _linalg_check_errors _linalg_eigh _linalg_svd linalg_pinv
""".split()  # noqa: SIM905
_INDEXING = ("index", "index_put", "index_put_", "_index_put_impl_")


class _Module(_DummyBackendModule):
    """`torch.sim`. Its generator is the CPU's."""

    def device(self, device):
        return contextlib.nullcontext()

    def get_rng_state(self, device=None):
        return torch.get_rng_state()

    def set_rng_state(self, state, device=None):
        torch.set_rng_state(state)

    def manual_seed(self, seed):
        torch.default_generator.manual_seed(seed)

    def get_amp_supported_dtype(self):
        return [torch.float16, torch.bfloat16]

    def synchronize(self, device=None):
        waits["synchronize"] += 1


_setup_privateuseone_for_python_backend("sim", _Module())
torch.autograd.set_multithreading_enabled(False)
DEVICE = torch.device("sim", 0)


class Simulated(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    @staticmethod
    def __new__(cls, inner):
        self = torch.Tensor._make_wrapper_subclass(
            cls,
            inner.shape,
            inner.stride(),
            inner.storage_offset(),
            dtype=inner.dtype,
            device=DEVICE,
        )
        self.inner = inner
        return self

    def __repr__(self):
        return f"Simulated({self.inner})"

    def tolist(self):
        return self.cpu().tolist()

    def __format__(self, spec):
        return format(self.cpu(), spec)

    def __reduce_ex__(self, protocol):
        return Simulated, (self.inner,)

    @property
    def data(self):
        return self.detach()

    @data.setter
    def data(self, value):
        torch.Tensor.data.__set__(self, value)
        self.inner = value.inner

    @classmethod
    def __torch_dispatch__(cls, operator, types, args=(), kwargs=None):
        return _run(operator, args, kwargs or {})


def _leaves(args, kwargs):
    """An operator's arguments nest only one deep, so this needs no pytree, which is slow."""
    leaves = []
    for arg in (*args, *kwargs.values()):
        leaves += arg if isinstance(arg, list | tuple) else [arg]
    return leaves


def _unwrapped(value):
    if isinstance(value, list | tuple):
        return type(value)([_unwrapped(item) for item in value])
    return value.inner if isinstance(value, Simulated) else value


def _wrapped(value):
    if isinstance(value, list | tuple):
        return type(value)([_wrapped(item) for item in value])
    return Simulated(value) if isinstance(value, torch.Tensor) else value


def _check(name, args, kwargs, is_here):
    """Refuses what a GPU refuses, and notes what it waits for."""
    if any(type(leaf) is torch.Generator for leaf in _leaves(args, kwargs)):
        raise RuntimeError(f"{name}: expected a generator of the device, but found the CPU's")
    if name in ("copy_", "_to_copy"):
        source = args[1] if name == "copy_" else args[0]
        is_queued = kwargs.get("non_blocking") or args[2:] == (True,)
        if isinstance(source, Simulated) != is_here and not (is_here and is_queued):
            waits["copy to the device" if is_here else "copy to the host"] += 1
        return
    if name in _INDEXING and isinstance(args[0], Simulated):
        for index in (index for index in args[1] if index is not None):
            waits[name] += index.dtype == torch.bool or index.is_cpu
        args = args[2:]
    for leaf in _leaves(args, kwargs):
        if isinstance(leaf, torch.Tensor) and leaf.is_cpu:
            is_written = leaf is args[0] and name.endswith("_")
            if leaf.dim() or is_written or name in ("cat", "stack"):  # A number may come along.
                raise RuntimeError(f"{name}: expected all tensors to be on the same device")
    waits[name] += name in _WAITING or (name == "repeat_interleave" and "output_size" not in kwargs)


def _run(operator, args, kwargs):
    name, goal = operator.__name__.partition(".")[0], kwargs.get("device")
    has_ours = any(isinstance(leaf, Simulated) for leaf in _leaves(args, kwargs))
    is_here = has_ours if goal is None else torch.device(goal).type == DEVICE.type
    if not (has_ours or is_here):
        return operator(*args, **kwargs)
    is_here = isinstance(args[0], Simulated) if name == "copy_" else is_here
    if not name.startswith("new_") and not name.endswith("_like"):
        _check(name, args, kwargs, is_here)
    options = {key: _unwrapped(value) for key, value in kwargs.items()}
    if is_here and goal is not None:
        options["device"] = torch.device("cpu")
    out = operator(*_unwrapped(args), **options)
    if not is_here:
        return out
    if out is None:
        return None
    if name.endswith("_") and name[-2] != "_" and torch.Tag.inplace_view not in operator.tags:
        return args[0]  # What the general rule below finds, but slowly.
    return return_and_correct_aliasing(operator, args, kwargs, _wrapped(out))


class Factories(TorchDispatchMode):
    """While it is active, tensors can be made on the device, and moved there."""

    def __torch_dispatch__(self, operator, types, args=(), kwargs=None):
        return _run(operator, args, kwargs or {})


# `torch.tensor(data, device=...)` passes every mode by.
_kernels = torch.library.Library("aten", "IMPL")


def _empty_strided(size, stride, dtype=None, **_):
    return Simulated(torch.empty_strided(size, stride, dtype=dtype))


def _copy_from(source, goal, non_blocking=False):
    waits["copy to the device"] += 1
    goal.inner.copy_(source)
    return goal


_kernels.impl("empty_strided", _empty_strided, "PrivateUse1")
_kernels.impl("_copy_from", _copy_from, "PrivateUse1")


@contextlib.contextmanager
def at_most_waits(count):
    waits.clear()
    yield
    assert waits.total() <= count, +waits
