"""The transform on one interval in O(m + D · cells), in place of O(m · D).

A bipolar component is constant between its cell edges. So its sum over the points is, for each
cell, a sign times the weight that lies in the cell: a difference of one cumulative sum.
"""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from hdtorch import backends, packed
from hdtorch._core.inputs import is_concrete
from hdtorch._core.modes import is_transformed

_STEPS = 1 << 16  # Positions within a cell, as the kernel's 16-bit phases resolve them.
# Both are in steps, and small enough for the accuracy of 10⁻⁴ that `transform` notes.
_WIDEST = 16  # The widest bin, where the phases are too few to keep bins narrow.
_KNOT = 64  # The distance between evaluations of the normaliser.
_LEAST_ROWS, _MOST_OUTPUTS = 8192, 4  # Judgements: otherwise the table costs more than it saves.


@dataclass
class IntervalCells:
    """A bipolar interval encoding."""

    origin: float
    scale: float
    phases: Tensor  # Of each component, in steps.
    column: Tensor  # From which the kernel draws each cell's signs.
    reciprocal: Callable[[Tensor], Tensor] | None  # 1 / n(x), for a sum of Δ.


def applies(x: Tensor, weights: Tensor) -> bool:
    if is_transformed() or not is_concrete(x) or weights.requires_grad:
        return False
    if backends.cpu_library is None or not (x.is_cpu and weights.is_cpu):
        return False
    return len(x) == len(weights) >= _LEAST_ROWS and weights.shape[1] <= _MOST_OUTPUTS


def transform(encoding: IntervalCells, x: Tensor, weights: Tensor) -> Tensor | None:
    """The weighted sums [k, dim], or None if the rows span too many cells."""
    (count, outputs), dim = weights.shape, len(encoding.phases)
    origin, scale = encoding.origin, encoding.scale
    lowest, highest = ((torch.stack(x.aminmax()).double() - origin) / scale).floor().tolist()
    cells = highest - lowest + 1
    table = cells * max(dim, _STEPS // _WIDEST)
    if not (table <= min(16 * count, 1 << 24) and abs(lowest) < 1 << 30):
        return None
    cells = int(cells)

    # Component i leaves a cell at step 65,536 − phase. Steps between two such edges share a bin.
    # Further edges keep every bin so narrow that n(x) is constant over it, to 10⁻⁴.
    leaves = _STEPS - encoding.phases.long()
    is_edge = torch.zeros(_STEPS + 1, dtype=torch.bool, device="cpu").index_fill_(0, leaves, True)
    is_edge[:: _WIDEST if dim < 8192 else 4 * _WIDEST] = True
    edges, bin_of_step = is_edge.nonzero()[:, 0], is_edge.cumsum(0, dtype=torch.int32) - 1
    bins = len(edges) - 1
    points, lookup = x.detach().double().contiguous(), bin_of_step.to(torch.uint16)
    sums = torch.zeros(outputs, cells, bins, dtype=torch.float64, device="cpu")
    for total, w in zip(sums, weights.double().T):
        grid = origin, scale, int(lowest), cells, lookup, bins
        backends.call("histogram", points, w.data_ptr(), w.stride(0), count, *grid, total)

    if encoding.reciprocal is not None:  # Between knots this close, 1 / n(x) is linear to 10⁻⁴.
        knots = torch.arange(cells * _STEPS // _KNOT + 1, dtype=torch.float64, device="cpu") * _KNOT
        g = encoding.reciprocal(origin + scale * (knots / _STEPS + lowest))
        middles = (edges[:-1] + edges[1:]).double() / (2 * _KNOT)
        which = middles.long().expand(cells, -1)
        low, rise = (values.view(cells, -1).gather(1, which) for values in (g[:-1], g.diff()))
        sums *= low.addcmul_(rise, middles.frac())

    below = sums.cumsum_(2)
    stay = below.gather(2, (bin_of_step[leaves].long() - 1).expand(outputs, cells, -1))
    leave = below[:, :, -1:] - stay
    numbers = torch.arange(lowest, lowest + cells + 1, dtype=torch.float64, device="cpu")[:, None]
    signs = packed.unpack(torch.ops.hdtorch.encode_product(numbers, encoding.column, dim), dim)
    return (stay * signs[:-1] + leave * signs[1:]).sum(1)
