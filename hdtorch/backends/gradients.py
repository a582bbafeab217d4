"""Derivatives of the operators that take real numbers, in reverse and in forward mode.

Each of them is linear in one argument, or as `sign` pretends to be. So a tangent goes through the
operator itself, and a gradient through its transpose.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch._functorch.utils import enable_single_level_autograd_function
from torch.autograd import forward_ad
from torch.autograd.function import _SingleLevelFunction

from hdtorch._modes import below_autograd, is_forward_mode, is_transformed

# The place of the argument that gets a gradient. The other tensor, if any, holds integers.
REAL_ARGUMENT = {"linear": 1, "accumulate": 1, "hadamard": 0, "hadamard_adjoint": 0, "sign": 0}
_ops = torch.ops.hdtorch


def _transposed(name: str, grad: Tensor, other: Tensor, size: int) -> Tensor:
    """`size` is the last axis of the real argument."""
    if name == "linear":
        return _ops.accumulate(other, grad / size, size)
    if name == "accumulate":
        return _ops.linear(other, grad) * grad.shape[-1]
    if name == "hadamard":
        return _ops.hadamard_adjoint(grad, other, size)
    return grad if name == "sign" else _ops.hadamard(grad, other, size)


class _Node(_SingleLevelFunction):
    """One level of differentiation, as in torch's own operators.

    `torch.library.register_autograd` would drop tangents in silence, and torch.func refuses it.
    """

    @staticmethod
    def forward(name: str, keys: torch.DispatchKeySet, *args: Any) -> Tensor:
        # torch turns both modes off around `forward`, but an outer transform still needs them.
        with torch.enable_grad(), forward_ad._set_fwd_grad_enabled(True):
            return _redispatch(name, keys, *args)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.name, _, *args = inputs
        place = REAL_ARGUMENT[ctx.name]
        other = args[1 - place] if len(args) > 1 else None
        ctx.save_for_backward(other)
        ctx.save_for_forward(other)
        ctx.size, ctx.rest = args[place].shape[-1], args[2:]

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        grads: list[Tensor | None] = [None] * len(ctx.needs_input_grad)
        grads[2 + REAL_ARGUMENT[ctx.name]] = _transposed(
            ctx.name, grad, ctx.saved_tensors[0], ctx.size
        )
        return tuple(grads)

    @staticmethod
    def jvp(ctx: Any, *tangents: Any) -> Tensor:
        place = REAL_ARGUMENT[ctx.name]
        tangent, other = tangents[2 + place], ctx.saved_tensors[0]
        if ctx.name == "sign":
            return tangent.clone()
        pair = (other, tangent) if place else (tangent, other)
        return getattr(_ops, ctx.name)(*pair, *ctx.rest)


def _redispatch(name: str, keys: torch.DispatchKeySet, *args: Any) -> Tensor:
    with below_autograd():
        return getattr(_ops, name).default.redispatch(keys & torch._C._after_autograd_keyset, *args)


def _differentiate(name: str, keys: torch.DispatchKeySet, *args: Any) -> Tensor:
    wanted = torch.is_grad_enabled() and args[REAL_ARGUMENT[name]].requires_grad
    if not (wanted or is_forward_mode()):
        return _redispatch(name, keys, *args)
    with enable_single_level_autograd_function():
        return _Node.apply(name, keys, *args)  # type: ignore[attr-defined]


def register(library: torch.library.Library, names: list[str]) -> None:
    for name in names:
        if name in REAL_ARGUMENT:
            library.impl(name, partial(_differentiate, name), "Autograd", with_keyset=True)
        elif name != "hashed_slopes":  # The rest give integers, or their own derivatives.
            library.impl(name, torch.library.fallthrough_kernel, "Autograd")


def _call(operator: Callable[..., Tensor], real: Tensor, *args: Any) -> Tensor:
    """Skips the kernel above where it has nothing to do: it costs as much as a small product."""
    tracked = real.requires_grad and torch.is_grad_enabled()
    if tracked or torch.compiler.is_compiling() or is_transformed():
        return operator(*args)
    with below_autograd():
        return operator(*args)


def linear(words: Tensor, weight: Tensor) -> Tensor:
    if not torch.jit.is_scripting():
        return _call(torch.ops.hdtorch.linear.default, weight, words, weight)
    return torch.ops.hdtorch.linear(words, weight)


def accumulate(words: Tensor, weights: Tensor, dim: int) -> Tensor:
    if not torch.jit.is_scripting():
        return _call(torch.ops.hdtorch.accumulate.default, weights, words, weights, dim)
    return torch.ops.hdtorch.accumulate(words, weights, dim)
