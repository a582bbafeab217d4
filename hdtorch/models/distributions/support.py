"""Where a kernel estimate is not zero: in each column, a few stretches around the data.

The encoding's noise is everywhere, and over a long empty stretch it adds up to more mass than the
data have. So a density leaves such gaps out. A support is a tensor [2 · stretches, F], in which a
column holds low, high, low, high, … in rising order, and then repeats its last high.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from hdtorch.encoders.shared.domain import MOST_NODES, Box, Domain, Side

# In length scales. At D = 10,000, the noise over a gap this wide has about 0.2% of the mass.
_WIDEST_KEPT_GAP = 6.0
_MOST_STRETCHES = 1024
_PROBES = 2048


def around(x: Tensor, ends: Tensor, box: Box) -> Tensor:
    """The support that rows [n, F] give. `ends` [2, F] are their least and greatest values."""
    return side_by_side([_around(*column) for column in zip(x.T, ends.double().T, box.sides)])


def kept_gaps(domain: Domain) -> Tensor:
    """For each column, the widest gap that a support does not leave out."""
    sides = domain.sides if isinstance(domain, Box) else []
    widths = [math.inf if s.discrete or s.periodic else _WIDEST_KEPT_GAP * s.scale for s in sides]
    return torch.tensor(widths, dtype=torch.float64, device="cpu")


def union(supports: Sequence[Tensor], kept_gaps: Tensor) -> Tensor:
    """The support of all the rows behind these."""
    edges = torch.cat([support.cpu() for support in supports])
    if edges.numel() == 0:
        return supports[0]
    columns = zip(edges[0::2].T, edges[1::2].T, kept_gaps.tolist())
    return side_by_side([_joined(*column) for column in columns])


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
    """How many nodes integrate a density over a region: eight to a length scale, within limits."""
    if not isinstance(region, Box):
        return 0
    cells = math.prod(s.length if s.discrete else 8 * s.length / s.scale for s in region.sides)
    return int(min(max(cells, 1024 if len(region.sides) < 3 else 1 << 15), MOST_NODES))


def tails(x: Tensor, support: Tensor, lows: Tensor, highs: Tensor) -> Tensor:
    """For each column of x, a broad density around the support, with mass 1 between the bounds.

    Half of it goes around the widest stretch, or one far value would thin it out everywhere.
    """
    widest = 2 * (support[1::2] - support[0::2]).argmax(0, keepdim=True)
    first = torch.cat([support[:1], support.gather(0, widest)]).unsqueeze(1)
    last = torch.cat([support[-1:], support.gather(0, widest + 1)]).unsqueeze(1)
    middle, radius = (first + last) / 2, (last - first) / 2 + (last == first)
    angle = ((highs - middle) / radius).atan() - ((lows - middle) / radius).atan()
    return (1 / ((1 + ((x - middle) / radius).square()) * radius * angle.clamp(min=1e-300))).mean(0)


def _around(column: Tensor, ends: Tensor, side: Side) -> Tensor:
    reach = math.inf if side.periodic else 0.0 if side.discrete else side.scale
    if 0 < reach < math.inf:
        # All the values have no gap where some of them have none, so few ever need sorting.
        values = torch.cat([ends, column[:: len(column) // _PROBES + 1].double()]).sort().values
        if (wide := values.diff() > (_WIDEST_KEPT_GAP + 2) * reach).any():
            column = column.double().contiguous()
            follows = (torch.searchsorted(values, column) - 1).clamp(min=0)
            values = torch.cat([values, column[wide[follows]]]).cpu()
            return _joined(values - reach, values + reach, _WIDEST_KEPT_GAP * reach)
    return torch.stack([ends[:1] - reach, ends[1:] + reach]).cpu()


def _joined(lows: Tensor, highs: Tensor, kept_gap: float) -> Tensor:
    """Any stretches of one column as a support, with only the widest gaps left open."""
    if kept_gap == math.inf or len(lows) == 1:
        return torch.stack([lows.min(), highs.max()])[:, None]
    lows, order = lows.sort()
    highs = highs[order].cummax(0).values
    widths, places = (lows[1:] - highs[:-1]).topk(min(_MOST_STRETCHES, len(lows)) - 1)
    cuts = places[widths > kept_gap].sort().values
    inner = torch.stack([highs[cuts], lows[cuts + 1]], 1).flatten()
    return torch.cat([lows[:1], inner, highs[-1:]])[:, None]
