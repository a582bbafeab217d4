"""A density's bounds, and its support: in each column, a few intervals around the data.

The encoding's noise is everywhere, and over a long empty gap it adds up to more mass than the data
have. So a density leaves such gaps out. A support is a tensor [2 · intervals, F], in which a column
holds low, high, low, high, … in rising order, and then repeats its last high.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from hdtorch.encoders.shared.domain import MOST_NODES, Box, Domain, Side

# In length scales. At D = 10,000, the noise over a gap this wide has about 0.2% of the mass.
_WIDEST_KEPT_GAP = 6.0
_MOST_INTERVALS, _PROBES = 1024, 2048  # Judgements that bound a support's size, and the sorting.


class Bounds(NamedTuple):
    """The rows of a density's `_sides`, each [F]. They are tensors so that scripts can use them."""

    low: Tensor
    high: Tensor
    discrete: Tensor
    periodic: Tensor


def packed_bounds(domain: Domain) -> Tensor:
    """[4, F]. A finite set has no columns."""
    sides = domain.sides if isinstance(domain, Box) else []
    rows = [[side.low, side.high, side.discrete, side.periodic] for side in sides]
    return torch.tensor(rows, dtype=torch.float64, device="cpu").reshape(-1, 4).T.contiguous()


def bounds_of(packed: Tensor) -> Bounds:
    low, high, discrete, periodic = packed.unbind()
    return Bounds(low, high, discrete > 0, periodic > 0)


def _between(x: Tensor, low: Tensor, high: Tensor, periodic: Tensor) -> Tensor:
    if x.is_floating_point():  # Bounds round as x does: float32(0.1) lies within [0, 0.1].
        low, high = low.to(x.dtype), high.to(x.dtype)
    return torch.logical_or((x >= low) & (x <= high), periodic).all(1)


def in_bounds(x: Tensor, bounds: Bounds) -> Tensor:
    return _between(x, bounds.low, bounds.high, bounds.periodic)


def in_support(x: Tensor, edges: Tensor, bounds: Bounds, portable: bool) -> Tensor:
    slack = 1e-10 * edges.abs()  # Averaging the weights of equal models may have rounded an edge.
    lows, highs = (edges - slack)[0::2], (edges + slack)[1::2]
    if portable:  # ONNX has no searchsorted.
        interval = (highs.unsqueeze(1) < x).sum(0)
    else:
        highs_by_column = torch.stack(highs.unbind(1))
        interval = torch.searchsorted(highs_by_column, torch.stack(x.double().unbind(1))).t()
    interval = interval.clamp(max=highs.shape[0] - 1)
    return _between(x, lows.gather(0, interval), highs.gather(0, interval), bounds.periodic)


def background(x: Tensor, edges: Tensor, bounds: Bounds) -> Tensor:
    """A density that is uniform on a bounded column, and Cauchy around the data on the others."""
    cauchy = _cauchy(x, edges, bounds.low, bounds.high)
    length = bounds.high - bounds.low + bounds.discrete.to(bounds.low.dtype)
    factors = torch.where(length.isinf(), cauchy, 1 / length).clamp(min=1e-300)
    # The backward pass of `prod` would look for zeros, and so make the host wait for a GPU.
    return factors.log().sum(1).exp().clamp(min=1e-280)


def support_of(x: Tensor, domain: Domain, bounds: Bounds) -> Tensor:
    """The support that training rows give. It refuses rows outside the bounds."""
    if not isinstance(domain, Box):
        return torch.zeros(2, 0, dtype=torch.float64, device="cpu")
    if len(x) == 0:
        return torch.zeros(0, len(domain.sides), dtype=torch.float64, device="cpu")
    columns = x.reshape(len(x), -1)
    ends = torch.stack([torch.stack(column.aminmax()) for column in columns.T], 1)
    if not in_bounds(ends, bounds).all():
        raise ValueError("x holds a value outside the encoder's bounds, where p is 0")
    edges = [_column_support(*column) for column in zip(columns.T, ends.double().T, domain.sides)]
    return side_by_side(edges).clamp(bounds.low.cpu(), bounds.high.cpu())


def kept_gaps(domain: Domain) -> Tensor:
    """For each column, the widest gap that a support does not leave out."""
    sides = domain.sides if isinstance(domain, Box) else []
    widths = [math.inf if s.discrete or s.periodic else _WIDEST_KEPT_GAP * s.scale for s in sides]
    return torch.tensor(widths, dtype=torch.float64, device="cpu")


def union(supports: Sequence[Tensor], kept_gaps: Tensor) -> Tensor:
    """The union of supports, in which gaps up to `kept_gaps` [F] are closed."""
    edges = torch.cat([support.cpu() for support in supports])
    if edges.numel() == 0:
        return supports[0]
    columns = zip(edges[0::2].T, edges[1::2].T, kept_gaps.tolist())
    return side_by_side([_merge_intervals(*column) for column in columns])


def side_by_side(supports: Sequence[Tensor]) -> Tensor:
    """One support with the columns of all of these."""
    rows = torch.arange(max(map(len, supports)), device=supports[0].device)
    return torch.cat([support[rows.clamp(max=len(support) - 1)] for support in supports], 1)


def region(support: Tensor, domain: Domain) -> Domain:
    """The part of the domain that the support covers. A finite set stays whole."""
    if not isinstance(domain, Box):
        return domain
    sides = []
    for side, edges in zip(domain.sides, support.T.tolist()):
        gaps = tuple((a, b) for a, b in zip(edges[1:-1:2], edges[2::2]) if a < b)
        sides.append(replace(side.within(edges[0], edges[-1]), gaps=gaps))
    return Box(sides)


def node_count(region: Domain) -> int:
    """How many quadrature nodes a region gets. The counts are judgements: accuracy against time."""
    if not isinstance(region, Box):
        return 0
    cells = math.prod(s.length if s.discrete else 8 * s.length / s.scale for s in region.sides)
    return int(min(max(cells, 1024 if len(region.sides) < 3 else 1 << 15), MOST_NODES))


def _cauchy(x: Tensor, support: Tensor, lows: Tensor, highs: Tensor) -> Tensor:
    """For each column, a mixture of two Cauchy densities with mass 1 between the bounds.

    One spans the support. The other spans its widest interval, so an outlier cannot thin it out.
    """
    widest = 2 * (support[1::2] - support[0::2]).argmax(0, keepdim=True)
    first = torch.cat([support[:1], support.gather(0, widest)]).unsqueeze(1)
    last = torch.cat([support[-1:], support.gather(0, widest + 1)]).unsqueeze(1)
    middle, radius = (first + last) / 2, (last - first) / 2 + (last == first)
    angle = ((highs - middle) / radius).atan() - ((lows - middle) / radius).atan()
    return (1 / ((1 + ((x - middle) / radius).square()) * radius * angle.clamp(min=1e-300))).mean(0)


def _column_support(column: Tensor, ends: Tensor, side: Side) -> Tensor:
    reach = math.inf if side.periodic else 0.0 if side.discrete else side.scale
    if 0 < reach < math.inf:
        # Gaps can lie only within the wide gaps of a subsample, so only values there are sorted.
        values = torch.cat([ends, column[:: len(column) // _PROBES + 1].double()]).sort().values
        if (wide := values.diff() > (_WIDEST_KEPT_GAP + 2) * reach).any():
            column = column.double().contiguous()
            preceding = (torch.searchsorted(values, column) - 1).clamp(min=0)
            values = torch.cat([values, column[wide[preceding]]]).cpu()
            return _merge_intervals(values - reach, values + reach, _WIDEST_KEPT_GAP * reach)
    return torch.stack([ends[:1] - reach, ends[1:] + reach]).cpu()


def _merge_intervals(lows: Tensor, highs: Tensor, kept_gap: float) -> Tensor:
    """Merges intervals into the support of one column, and leaves only the widest gaps open."""
    if kept_gap == math.inf or len(lows) == 1:
        return torch.stack([lows.min(), highs.max()])[:, None]
    lows, order = lows.sort()
    highs = highs[order].cummax(0).values
    widths, indices = (lows[1:] - highs[:-1]).topk(min(_MOST_INTERVALS, len(lows)) - 1)
    cuts = indices[widths > kept_gap].sort().values
    inner = torch.stack([highs[cuts], lows[cuts + 1]], 1).flatten()
    return torch.cat([lows[:1], inner, highs[-1:]])[:, None]
