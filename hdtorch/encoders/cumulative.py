"""The transform on one interval in O(m + D · cells), in place of O(m · D).

A bipolar component is constant between its cell edges. So its sum over the points is, for each
cell, a sign times the weight that lies in the cell: a difference of one cumulative sum.
"""

from typing import TYPE_CHECKING

import torch
from torch import Tensor

from hdtorch._inputs import is_concrete

if TYPE_CHECKING:
    from hdtorch.encoders.interval import IntervalEncoder

_STEPS = 1 << 16  # Positions within a cell.
_CHUNK = 1 << 16  # Points that stay in cache through all their passes.


def transform(
    encoder: "IntervalEncoder", x: Tensor, weights: Tensor, normalized: bool
) -> Tensor | None:
    """Σ w Δ(x) or Σ w φ(x), or None where summing rows is the faster way."""
    count, outputs = weights.shape
    if not (x.is_cpu and is_concrete(x)) or weights.requires_grad or count < 8192 or outputs > 4:
        return None
    lowest, highest = encoder._positions(torch.stack(x.aminmax())).floor().tolist()
    cells = highest - lowest + 1
    if not (cells * 256 <= count and cells * encoder.dim <= 1 << 25 and abs(lowest) < 1 << 30):
        return None
    cells = int(cells)

    # Component i leaves a cell at step 65,536 − phase. Steps between two such edges share a bin.
    edges, rank = (_STEPS - encoder._phases().long()).unique(return_inverse=True)
    bins = len(edges) + 1
    bin_of_step = torch.zeros(_STEPS + 1, dtype=torch.int64).index_fill_(0, edges, 1).cumsum(0)
    sums = torch.zeros(outputs, cells * bins, dtype=torch.float64)
    for points, part in zip(x.split(_CHUNK), weights.split(_CHUNK)):
        steps = encoder._positions(points).mul_(_STEPS).floor_().sub_(lowest * _STEPS).long()
        index = bin_of_step.index_select(0, steps & (_STEPS - 1)).add_(steps >> 16, alpha=bins)
        part = part.double()
        if normalized:
            part = part * encoder._reciprocal(points, 0).unsqueeze(1)
        for total, column in zip(sums, part.T):
            total.index_add_(0, index, column)

    below = sums.view(outputs, cells, bins).cumsum(2)
    stay = below.index_select(2, rank)
    leave = below[:, :, -1:] - stay
    rows = torch.arange(lowest, lowest + cells + 1, dtype=torch.float64).unsqueeze(1)
    signs = encoder._unpack(
        encoder._encode_product(rows, encoder._column, encoder.dim), encoder.dim
    )
    return (stay * signs[:-1] + leave * signs[1:]).sum(1)
