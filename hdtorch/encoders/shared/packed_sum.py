"""Weighted sums of hashed encodings, which keep only bits for their backward pass."""

from typing import Any

import torch
from torch import Tensor

from hdtorch._core.inputs import is_concrete, zeroed
from hdtorch.backends import gradients
from hdtorch.backends.reference import matmul
from hdtorch.encoders.shared.surrogate import backward_rows


class PackedSum(torch.autograd.Function):
    """Σ weight · φ, for weights [B, m] and B · m positions [n, F] -> [B, dim]. NaN passes on.

    `dense` is the encoder's `_with_gradient`, which only a second derivative needs.
    """

    @staticmethod
    def forward(
        ctx: Any, t: Tensor, weights: Tensor, columns: Tensor, dim: int, dense: Any
    ) -> Tensor:
        finite = t.nan_to_num(0, 0, 0)
        words = torch.ops.hdtorch.encode_product(finite, columns, dim).unflatten(0, weights.shape)
        ctx.dense = dense
        ctx.save_for_backward(t, weights, columns, finite, words)
        with_nan = weights + (t - t).sum(1, dtype=weights.dtype).view(weights.shape)
        return gradients.accumulate(words, with_nan.unsqueeze(2), dim).squeeze(1)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        t, weights, columns, finite, words = ctx.saved_tensors
        needs_t, needs_weights, *_ = ctx.needs_input_grad
        grad_t = grad_weights = None
        if torch.is_grad_enabled():  # A second derivative needs φ as floats with a graph.
            dense = ctx.dense([zeroed(t), columns], None)
            rows = dense.unflatten(0, weights.shape).to(weights.dtype)
            total = matmul(weights.unsqueeze(1), rows).squeeze(1)
            if needs_t:
                (grad_t,) = torch.autograd.grad(total, t, grad, create_graph=True)
            if needs_weights:
                (grad_weights,) = torch.autograd.grad(total, weights, grad, create_graph=True)
            return grad_t, grad_weights, None, None, None
        if needs_t:
            grad_t = _position_grad(finite, columns, words, grad) * weights.reshape(-1, 1)
        if needs_weights:
            grad_weights = gradients.linear(words, grad.unsqueeze(1)).squeeze(2) * grad.shape[1]
        return grad_t, grad_weights, None, None, None


def _position_grad(t: Tensor, columns: Tensor, words: Tensor, grad: Tensor) -> Tensor:
    """The gradient in t of φ · grad, where each row takes the `grad` of the sum that it is in."""
    count, words = words.shape[1], words.flatten(0, 1)
    step = backward_rows(grad.shape[1], t)
    if len(t) <= step or not is_concrete(t):
        rows = grad.unsqueeze(1).expand(-1, count, -1).flatten(0, 1)
        return torch.ops.hdtorch.hashed_slopes(t, columns, None, words, None, rows)
    sum_of_row = torch.arange(len(t), device=t.device) // count
    grads = []
    for some, bits, sums in zip(t.split(step), words.split(step), sum_of_row.split(step)):
        rows = grad.index_select(0, sums)
        grads.append(torch.ops.hdtorch.hashed_slopes(some, columns, None, bits, None, rows))
    return torch.cat(grads)
