"""The kernel of a product of intervals, Π max(0, 1 − |a − b|) over the columns, in float32.

Points are in units of the length scales. The CPU library needs one pass over the matrix, where
torch needs several for each column.
"""

import torch
from torch import Tensor

from hdtorch import backends


def kernel(a: Tensor, b: Tensor) -> Tensor:
    """Of rows [..., n, F] and [..., m, F] -> [..., n, m]."""
    a, b = a.float(), b.float()
    if backends.cpu_library and a.dim() == b.dim() == 2 and a.is_cpu and b.is_cpu:
        out = a.new_empty(len(a), len(b))
        backends.call("triangles", a.T, b.T, out, len(a), len(b), a.shape[1])
        return out
    out = a.new_ones(())
    for p, q in zip(a.unbind(-1), b.unbind(-1)):
        out = (p[..., :, None] - q[..., None, :]).abs_().neg_().add_(1).relu_().mul_(out)
    return out


def slopes(a: Tensor, weighted: Tensor) -> Tensor:
    """Of Σ weights · kernel(a, a) in each log length scale, from that symmetric product [n, n]."""
    a, weighted = a.float(), weighted.float()
    if backends.cpu_library and a.is_cpu:
        out = a.new_empty(a.shape[1], dtype=torch.float64)
        backends.call("triangle_slopes", a.T, weighted, out, *a.shape)
        return out
    distances = ((column[:, None] - column).abs_() for column in a.T)
    return torch.stack(
        [(weighted * d / (1 - d).clamp_(min=1e-20)).sum() for d in distances]
    ).double()
