"""Derivatives of the operators that take real numbers, in reverse and in forward mode.

Each is linear in one argument, and `sign` is differentiated as the identity. So a tangent goes
through the operator itself, and a gradient through its transpose.
"""

import contextlib
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

from hdtorch._core.modes import (
    below_autograd,
    is_forward_mode,
    is_plain_eager,
    is_transformed,
    private,
)
from hdtorch.backends import reference, shapes

# Torch's private tools for differentiating operators. Without them, `_by_stock_operators` is used.
_SingleLevelFunction = private("torch.autograd.function", "_SingleLevelFunction")
_single_level = private("torch._functorch.utils", "enable_single_level_autograd_function")
_forward_mode = private("torch.autograd.forward_ad", "_set_fwd_grad_enabled")
_AFTER_AUTOGRAD = private("torch._C", "_after_autograd_keyset")
_HAS_NODES = below_autograd is not contextlib.nullcontext and all(
    part is not None
    for part in (_SingleLevelFunction, _single_level, _forward_mode, _AFTER_AUTOGRAD)
)

# The position of the argument that gets a gradient. The other tensor, if any, holds integers.
REAL_ARGUMENT = {"linear": 1, "accumulate": 1, "hadamard": 0, "hadamard_adjoint": 0, "sign": 0}
_ops = torch.ops.hdtorch


def _transposed(name: str, grad: Tensor, other: Tensor, size: int) -> Tensor:
    """The gradient of the real argument, whose last axis has length `size`."""
    if name == "linear":
        return _ops.accumulate(other, grad / size, size)
    if name == "accumulate":
        return _ops.linear(other, grad) * grad.shape[-1]
    if name == "hadamard":
        return _ops.hadamard_adjoint(grad, other, size)
    return grad if name == "sign" else _ops.hadamard(grad, other, size)


class _Node(_SingleLevelFunction or object):  # type: ignore[misc]
    """One level of differentiation, as in torch's own operators.

    `torch.library.register_autograd` would drop tangents silently, and torch.func refuses it.
    """

    @staticmethod
    def forward(name: str, keys: torch.DispatchKeySet, *args: Any) -> Tensor:
        # torch turns both modes off around `forward`, but an outer transform still needs them.
        with torch.enable_grad(), _forward_mode(True):
            return _redispatch(name, keys, *args)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.name, _, *args = inputs
        position = REAL_ARGUMENT[ctx.name]
        other = args[1 - position] if len(args) > 1 else None
        ctx.save_for_backward(other)
        ctx.save_for_forward(other)
        ctx.size, ctx.rest = args[position].shape[-1], args[2:]

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        grads: list[Tensor | None] = [None] * len(ctx.needs_input_grad)
        (other,) = ctx.saved_tensors
        grads[2 + REAL_ARGUMENT[ctx.name]] = _transposed(ctx.name, grad, other, ctx.size)
        return tuple(grads)

    @staticmethod
    def jvp(ctx: Any, *tangents: Any) -> Tensor:
        position = REAL_ARGUMENT[ctx.name]
        tangent, other = tangents[2 + position], ctx.saved_tensors[0]
        if ctx.name == "sign":
            return tangent.clone()
        pair = (other, tangent) if position else (tangent, other)
        return getattr(_ops, ctx.name)(*pair, *ctx.rest)


def _redispatch(name: str, keys: torch.DispatchKeySet, *args: Any) -> Tensor:
    with below_autograd():
        return getattr(_ops, name).default.redispatch(keys & _AFTER_AUTOGRAD, *args)


def _differentiate(name: str, keys: torch.DispatchKeySet, *args: Any) -> Tensor:
    wanted = torch.is_grad_enabled() and args[REAL_ARGUMENT[name]].requires_grad
    if not (wanted or is_forward_mode()):
        return _redispatch(name, keys, *args)
    with _single_level():
        return _Node.apply(name, keys, *args)


def _by_stock_operators(name: str, keys: torch.DispatchKeySet, *args: Any) -> Tensor:
    """Differentiates through the reference. The fast kernel runs if no derivative is needed."""
    wanted = torch.is_grad_enabled() and args[REAL_ARGUMENT[name]].requires_grad
    if not is_plain_eager():
        return getattr(reference, name)(*args)
    if wanted:
        getattr(shapes, name)(*args)  # Checks the arguments.
        return getattr(reference, name)(*args)
    with torch.inference_mode():  # It skips this kernel, but its result cannot enter a graph.
        result = getattr(_ops, name)(*args)
    return result.clone()


def register(library: torch.library.Library, name: str) -> None:
    if name in REAL_ARGUMENT:
        kernel = _differentiate if _HAS_NODES else _by_stock_operators
        library.impl(name, partial(kernel, name), "Autograd", with_keyset=True)
    elif name != "hashed_slopes":  # The rest return integers, or their own derivatives.
        library.impl(name, torch.library.fallthrough_kernel, "Autograd")


def _call(operator: Callable[..., Tensor], real: Tensor, *args: Any) -> Tensor:
    """Skips the autograd kernel if nothing is tracked, as it costs as much as a small product."""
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
