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
        profiles: Of each column, [F, 2, 515]. They depend on its length scale if the two differ.
        bipolar: Whether the columns whose length scales are trained are.
    """
    if torch.is_grad_enabled() and (x.requires_grad or geometry.requires_grad):
        return _Reciprocal.apply(x, geometry, profiles, bipolar)
    return torch.ops.hdtorch.reciprocal_norms(x.detach(), geometry.detach(), profiles)[0]


class _Reciprocal(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, x: Tensor, geometry: Tensor, profiles: Tensor, bipolar: bool) -> Tensor:
        values, slopes = torch.ops.hdtorch.reciprocal_norms(x, geometry, profiles)
        ctx.bipolar = bipolar
        ctx.save_for_backward(x, geometry, profiles, slopes)
        return values

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        x, geometry, profiles, slopes = ctx.saved_tensors
        if torch.is_grad_enabled():  # For a second derivative, the slopes need a graph.
            if geometry.requires_grad:
                follows = (profiles[:, :1] != profiles[:, 1:]).any(2, keepdim=True)
                profiles = stock.interval_profiles(geometry, ctx.bipolar).where(follows, profiles)
            slopes = stock.reciprocal_norms(x, geometry, profiles)[1]
        of_x, of_scales = (grad[:, None, None] * slopes).unbind(2)
        if not ctx.needs_input_grad[1]:
            return of_x, None, None, None
        return of_x, torch.constant_pad_nd(of_scales.sum(0)[:, None], [1, 2]), None, None
