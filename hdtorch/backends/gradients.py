"""Gradients of the two operators with real arguments. Each is the other's adjoint."""

from typing import Any

import torch
from torch import Tensor


def _save_linear(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
    ctx.save_for_backward(inputs[0])
    ctx.dim = inputs[1].shape[-1]


def _linear_backward(ctx: Any, grad: Tensor) -> tuple[None, Tensor]:
    return None, torch.ops.hdtorch.accumulate(ctx.saved_tensors[0], grad / ctx.dim, ctx.dim)


def _save_accumulate(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
    ctx.save_for_backward(inputs[0])


def _accumulate_backward(ctx: Any, grad: Tensor) -> tuple[None, Tensor, None]:
    return None, torch.ops.hdtorch.linear(ctx.saved_tensors[0], grad) * grad.shape[-1], None


def register(library: torch.library.Library) -> None:
    torch.library.register_autograd(
        "hdtorch::linear", _linear_backward, setup_context=_save_linear, lib=library
    )
    torch.library.register_autograd(
        "hdtorch::accumulate", _accumulate_backward, setup_context=_save_accumulate, lib=library
    )


# torch.func refuses the gradients registered above, and TorchScript cannot save these two.
# They stand in for the operators inside torch.func transforms only.
class _Linear(torch.autograd.Function):
    setup_context = staticmethod(_save_linear)

    @staticmethod
    def forward(words: Tensor, weight: Tensor) -> Tensor:
        return torch.ops.hdtorch.linear(words, weight)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[None, Tensor]:
        return None, accumulate(ctx.saved_tensors[0], grad / ctx.dim, ctx.dim)

    generate_vmap_rule = True


class _Accumulate(torch.autograd.Function):
    setup_context = staticmethod(_save_accumulate)

    @staticmethod
    def forward(words: Tensor, weights: Tensor, dim: int) -> Tensor:
        return torch.ops.hdtorch.accumulate(words, weights, dim)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[None, Tensor, None]:
        return None, linear(ctx.saved_tensors[0], grad) * grad.shape[-1], None

    generate_vmap_rule = True


def linear(words: Tensor, weight: Tensor) -> Tensor:
    if not torch.jit.is_scripting():
        if torch._C._are_functorch_transforms_active():
            return _Linear.apply(words, weight)
    return torch.ops.hdtorch.linear(words, weight)


def accumulate(words: Tensor, weights: Tensor, dim: int) -> Tensor:
    if not torch.jit.is_scripting():
        if torch._C._are_functorch_transforms_active():
            return _Accumulate.apply(words, weights, dim)
    return torch.ops.hdtorch.accumulate(words, weights, dim)
