"""The normaliser of interval and symbol columns in one operator, which also gives its gradient.

Saved graphs, portable copies, torch.compile and torch.func use stock operators instead.
"""

from typing import Any

import torch
from torch import Tensor

from hdtorch.backends import profiles as stock


def reciprocal(x: Tensor, geometry: Tensor, profiles: Tensor, bipolar: bool) -> Tensor:
    """1 / n(x) of float64 rows [n, F], with a gradient in x and in the length scales.

    Args:
        x: The rows.
        geometry: Of each column, [F, 4].
        profiles: Of each column, [F, 2, 515]. Its two rows differ only if its length scale trains.
        bipolar: Whether the columns with a trained length scale are bipolar.
    """
    if torch.is_grad_enabled() and (x.requires_grad or geometry.requires_grad):
        return _Reciprocal.apply(x, geometry, profiles, bipolar)
    return torch.ops.hdtorch.reciprocal_norms(x.detach(), geometry.detach(), profiles)[0]


class _Reciprocal(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, x: Tensor, geometry: Tensor, profiles: Tensor, bipolar: bool) -> Tensor:
        values, jacobian = torch.ops.hdtorch.reciprocal_norms(x, geometry, profiles)
        ctx.bipolar = bipolar
        ctx.save_for_backward(x, geometry, profiles, jacobian)
        return values

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        x, geometry, profiles, jacobian = ctx.saved_tensors
        if torch.is_grad_enabled():  # For a second derivative, the Jacobian needs a graph.
            if geometry.requires_grad:
                trains = (profiles[:, :1] != profiles[:, 1:]).any(2, keepdim=True)
                profiles = stock.interval_profiles(geometry, ctx.bipolar).where(trains, profiles)
            jacobian = stock.reciprocal_norms(x, geometry, profiles)[1]
        grad_x, grad_scales = (grad[:, None, None] * jacobian).unbind(2)
        if not ctx.needs_input_grad[1]:
            return grad_x, None, None, None
        return grad_x, torch.constant_pad_nd(grad_scales.sum(0)[:, None], [1, 2]), None, None
