"""Weighted sums of hashed encodings, which keep only bits for their backward pass."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from hdtorch._core.inputs import is_concrete, zeroed
from hdtorch.backends import gradients
from hdtorch.backends.reference import matmul
from hdtorch.encoders.shared.surrogate import rows_a_pull


class PackedSum(torch.autograd.Function):
    """Σ weight · φ, for weights [B, m] and B · m positions [n, F] -> [B, dim]. NaN passes on.

    `dense` gives φ of positions as floats with a gradient, for second derivatives.
    """

    @staticmethod
    def forward(
        ctx: Any,
        t: Tensor,
        weights: Tensor,
        columns: Tensor,
        dim: int,
        dense: Callable[..., Tensor],
    ) -> Tensor:
        finite = t.nan_to_num(0, 0, 0)
        words = torch.ops.hdtorch.encode_product(finite, columns, dim).unflatten(0, weights.shape)
        ctx.dense = dense
        ctx.save_for_backward(t, weights, columns, finite, words)
        spoilt = weights + (t - t).sum(1, dtype=weights.dtype).view(weights.shape)
        return gradients.accumulate(words, spoilt.unsqueeze(2), dim).squeeze(1)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        t, weights, columns, finite, words = ctx.saved_tensors
        needs_t, needs_weights, *_ = ctx.needs_input_grad
        of_t = of_weights = None
        if torch.is_grad_enabled():
            rows = ctx.dense(zeroed(t), columns).unflatten(0, weights.shape)
            total = matmul(weights.unsqueeze(1), rows.to(weights.dtype)).squeeze(1)
            if needs_t:
                (of_t,) = torch.autograd.grad(total, t, grad, create_graph=True)
            if needs_weights:
                (of_weights,) = torch.autograd.grad(total, weights, grad, create_graph=True)
            return of_t, of_weights, None, None, None
        if needs_t:
            of_t = _slopes(finite, columns, words, grad) * weights.reshape(-1, 1)
        if needs_weights:
            of_weights = gradients.linear(words, grad.unsqueeze(1)).squeeze(2) * grad.shape[1]
        return of_t, of_weights, None, None, None


def _slopes(t: Tensor, columns: Tensor, words: Tensor, grad: Tensor) -> Tensor:
    """Of each row's product with the gradient of its sum."""
    count, words = words.shape[1], words.flatten(0, 1)
    step = rows_a_pull(grad.shape[1], t)
    if len(t) <= step or not is_concrete(t):
        rows = grad.unsqueeze(1).expand(-1, count, -1).flatten(0, 1)
        return torch.ops.hdtorch.hashed_slopes(t, columns, None, words, None, rows)
    owners = torch.arange(len(t), device=t.device) // count
    slopes = [
        torch.ops.hdtorch.hashed_slopes(some, columns, None, bits, None, grad.index_select(0, of))
        for some, bits, of in zip(t.split(step), words.split(step), owners.split(step))
    ]
    return torch.cat(slopes)
