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
_WIDEST = 16  # Steps in a bin.
_CHUNK = 1 << 15  # Points that stay in cache through all their passes.


def transform(
    encoder: "IntervalEncoder", x: Tensor, weights: Tensor, normalized: bool
) -> Tensor | None:
    """Σ w Δ(x) or Σ w φ(x), or None where summing rows is the faster way."""
    count, outputs = weights.shape
    if not (x.is_cpu and is_concrete(x)) or weights.requires_grad or count < 8192 or outputs > 4:
        return None
    lowest, highest = encoder._positions(torch.stack(x.aminmax())).floor().tolist()
    cells = highest - lowest + 1
    if not (
        cells * 256 <= count
        and cells * max(encoder.dim, 4096) <= min(1 << 25, 16 * count)
        and abs(lowest) < 1 << 30
    ):
        return None
    cells = int(cells)

    # Component i leaves a cell at step 65,536 − phase. Steps between two such edges share a bin.
    # Further edges keep every bin so narrow that n(x) is constant over it, to 10⁻⁴.
    leaves = _STEPS - encoder._phases().long()
    is_edge = torch.zeros(_STEPS + 1, dtype=torch.bool).index_fill_(0, leaves, True)
    is_edge[:: _WIDEST if normalized else _STEPS] = True
    edges, bin_of_step = is_edge.nonzero()[:, 0], is_edge.cumsum(0, dtype=torch.int32) - 1
    bins, rank = len(edges) - 1, bin_of_step[leaves].long() - 1
    sums = torch.zeros(outputs, cells * bins, dtype=torch.float64)
    origin, step = float(encoder._geometry[0]), encoder.length_scale / _STEPS
    for points, part in zip(x.split(_CHUNK), weights.split(_CHUNK)):
        steps = (points.double() - origin).div_(step).floor_()
        steps = (steps.sub_(lowest * _STEPS) if lowest else steps).int()
        index = (
            bin_of_step.index_select(0, steps & (_STEPS - 1)).add_(steps >> 16, alpha=bins).long()
        )
        for total, column in zip(sums, part.double().T):
            total.scatter_add_(0, index, column)
    if normalized:
        starts = torch.arange(lowest, lowest + cells, dtype=torch.float64)[:, None] * _STEPS
        middles = origin + step * (starts + (edges[:-1] + edges[1:]) / 2)
        sums *= encoder._reciprocal(middles.flatten(), 0)

    below = sums.view(outputs, cells, bins).cumsum(2)
    stay = below.index_select(2, rank)
    leave = below[:, :, -1:] - stay
    rows = torch.arange(lowest, lowest + cells + 1, dtype=torch.float64).unsqueeze(1)
    signs = encoder._unpack(
        encoder._encode_product(rows, encoder._column, encoder.dim), encoder.dim
    )
    return (stay * signs[:-1] + leave * signs[1:]).sum(1)
