"""What torch is doing with the running code: recording it, transforming it, or tracking gradients.

TorchScript compiles none of these; callers ask `torch.jit.is_scripting` first.

Torch offers some of this under private names only. Each is looked up through `private`, and has a
slower stand-in made of public ones, so that a rename in a new torch breaks nothing.
"""

import contextlib
import itertools
import math
import operator
import sys
from collections.abc import Callable, Iterable, Iterator
from typing import Any, TypeVar

import torch
from torch import Tensor, nn
from torch.autograd import forward_ad
from torch.func import debug_unwrap

T = TypeVar("T")


def private(module: str, name: str) -> Any:
    """A name in one of the modules that `import torch` loads, or None if this torch lacks it."""
    return getattr(sys.modules.get(module), name, None)


class _Probe(torch.autograd.Function):
    """torch.func refuses a function that has no `setup_context`."""

    @staticmethod
    def forward(ctx: Any) -> None:
        return None


def _raises(call: Callable[..., Any], *args: Any) -> bool:
    try:
        call(*args)
    except RuntimeError:
        return True
    return False


def _probe_torch_func() -> bool:
    return not torch.compiler.is_dynamo_compiling() and _raises(_Probe.apply)


def _probe_forward_mode() -> bool:
    """A dual tensor can be made only inside a dual level."""
    if torch.compiler.is_compiling() or torch.jit.is_tracing():
        return False
    zero = torch.zeros((), device="cpu")
    return not _raises(forward_ad.make_dual, zero, zero)


def _assert_on_the_host(ok: Tensor, message: str) -> None:
    if not (torch.compiler.is_compiling() or is_fake(ok) or ok.is_meta or debug_unwrap(ok).all()):
        raise ValueError(message)


# A context in which operators skip their autograd kernels.
below_autograd = private("torch._C", "_AutoDispatchBelowAutograd") or contextlib.nullcontext
# Checks a Boolean tensor without making the host wait for it.
assert_async = private("torch", "_assert_async") or _assert_on_the_host
_is_in_torch_func = private("torch._C", "_are_functorch_transforms_active") or _probe_torch_func
_shows_dual_level = private("torch.autograd.forward_ad", "_current_level") is not None
_FakeTensor = private("torch._subclasses.fake_tensor", "FakeTensor")
# A tensor's count of in-place writes. The stand-in is NaN, so that the tensor always looks changed.
version = operator.attrgetter("_version") if hasattr(Tensor, "_version") else lambda x: math.nan
_global_hooks = [
    private("torch.nn.modules.module", f"_global_{kind}_hooks")
    for kind in ("forward", "forward_pre", "backward", "backward_pre")
]
_shows_global_hooks = None not in _global_hooks


def is_recorded() -> bool:
    """Whether a graph is being made that may be saved: by a trace, or by torch.export."""
    return torch.jit.is_tracing() or torch.compiler.is_exporting()


def may_round_products(device: str) -> bool:
    """Whether float32 matrix products on this kind of device may go through TF32 or bfloat16."""
    backend: Any = torch.backends.cuda if device == "cuda" else torch.backends.mkldnn
    return device != "mps" and backend.matmul.fp32_precision in ("tf32", "bf16")


# What `torch.compiler.assume_constant_result` does, without the seconds that it takes to import.
vars(may_round_products)["_dynamo_marked_constant"] = True


def is_forward_mode() -> bool:
    return forward_ad._current_level >= 0 if _shows_dual_level else _probe_forward_mode()


def is_transformed() -> bool:
    """Whether torch.func or forward-mode differentiation is at work."""
    return _is_in_torch_func() or is_forward_mode()


def is_plain_eager() -> bool:
    """Whether the code just runs: it is not recorded, compiled or transformed."""
    return not (torch.compiler.is_compiling() or torch.jit.is_tracing() or is_transformed())


def is_fake(x: Tensor) -> bool:
    """Whether x has a shape and a real device, but no values."""
    return isinstance(x, _FakeTensor) if _FakeTensor else "Fake" in type(x).__name__


def is_tracked(x: Tensor) -> bool:
    """Whether a derivative with respect to x may be taken, in either mode."""
    if not is_transformed():
        return x.requires_grad and torch.is_grad_enabled()
    if is_forward_mode() or torch.compiler.is_compiling():
        return x.is_floating_point()
    while not x.requires_grad and (inner := debug_unwrap(x, recurse=False)) is not x:
        x = inner
    return x.requires_grad and torch.is_grad_enabled()


def _autocast_devices() -> list[str]:
    """The kinds of device on which autocast is on. A fit may work on the CPU and a GPU at once."""
    accelerator = torch.accelerator.current_accelerator()
    kinds = {"cpu", "cuda", accelerator.type if accelerator else "cpu"}
    return [kind for kind in kinds if torch.is_autocast_enabled(kind)]


@contextlib.contextmanager
def _autocast(kinds: list[str], enabled: bool) -> Iterator[None]:
    with contextlib.ExitStack() as stack:
        for kind in kinds:
            stack.enter_context(torch.autocast(kind, enabled=enabled))
        yield


def without_autocast() -> contextlib.AbstractContextManager[None]:
    return _autocast(_autocast_devices(), False)


def keeping_autocast(items: Iterable[T]) -> Iterator[T]:
    """Iterates lazily, making each item under the autocast that is on at the time of this call."""
    kinds, source = _autocast_devices(), iter(items)

    def drawn() -> Iterator[T]:
        while True:
            with _autocast(kinds, True):
                some = list(itertools.islice(source, 1))
            if not some:
                return
            yield some.pop()

    return drawn()


def has_hooks(module: nn.Module) -> bool:
    """Whether the module has hooks of its own, which run when it is called."""
    forward = module._forward_hooks or module._forward_pre_hooks
    return bool(forward or module._backward_hooks or module._backward_pre_hooks)


def may_have_global_hooks() -> bool:
    """Whether hooks may be set that run for every module."""
    return not _shows_global_hooks or any(_global_hooks)
