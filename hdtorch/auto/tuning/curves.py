"""Piecewise linear maps that bring a column of numbers to mean 0 and variance about 1."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

# These are judgements. An exponential has a skewness of 2, and a kurtosis of 9.
_MOST_SKEWNESS, _MOST_KURTOSIS, _QUANTILES = 2, 10, 33  # Beyond those, a curve has so many knots.
_WIDE = 10  # A gap is wide if it is this many times all the narrower gaps together.
_FEW_GAPS, _MOST_GAPS = 3, 32  # So many may always be wide; and beside a bulk of half the rows.


class Curve(NamedTuple):
    knots: Tensor
    scores: Tensor


def standardising(column: Tensor, weights: Tensor, is_straight: bool = False) -> Curve:
    """A straight line, or for a skewed or heavy-tailed column one through its quantiles.

    Wide gaps are closed first, so that a few values such as 999999 do not flatten the others.
    `is_straight` rules out both.
    """
    values, places = column.unique(return_inverse=True)
    shares = places.bincount(weights) / weights.sum()
    gaps = (values / 2).diff()  # Halves cannot overflow.
    wide = places[:0] if is_straight else wide_gaps(gaps, shares)
    gaps[wide] = 0
    gaps[wide] = 2 * gaps.sum() / max(len(wide), 1)
    closed = torch.cat([gaps.new_zeros(1), (gaps / gaps.max()).cumsum(0)])
    z = closed - shares @ closed
    z = z / (shares @ z**2).sqrt()
    picks = torch.tensor([0, len(values) - 1])
    is_uneven = (shares @ z**3).abs() > _MOST_SKEWNESS or shares @ z**4 > _MOST_KURTOSIS
    if len(values) >= _QUANTILES and is_uneven and not is_straight:
        picks = torch.linspace(0, len(values) - 1, _QUANTILES, dtype=z.dtype).round().long()
        z = torch.special.ndtri(0.01 + 0.98 * (shares.cumsum(0) - shares / 2))
    picks = torch.cat([picks, wide, wide + 1]).unique()
    return Curve(values[picks], z[picks])


def stacked(curves: Sequence[Curve]) -> Tensor:
    """Knots and scores [2, curves, knots]. A shorter curve goes on straight."""
    count = max((len(curve.knots) for curve in curves), default=2)
    lines = [torch.zeros(2, 0, count, dtype=torch.float64)]
    for curve in curves:
        points, more = torch.stack(curve), torch.arange(1, count - len(curve.knots) + 1)
        beyond = points[:, -1:] + more * (points[:, -1:] - points[:, -2:-1])
        lines.append(torch.cat([points, beyond], 1)[:, None])
    return torch.cat(lines, 1)


def interpolate(x: Tensor, knots: Tensor, scores: Tensor, portable: bool) -> tuple[Tensor, Tensor]:
    """The scores of x [n, F] on curves [F, knots], within ±1,000, and the curves' slopes there."""
    values = x.t().clone(memory_format=torch.contiguous_format)
    if portable:  # ONNX has no searchsorted.
        index = (knots.unsqueeze(1) < values.unsqueeze(2)).sum(2)
    else:
        index = torch.searchsorted(knots, values.detach())
    index = index.clamp(1, knots.shape[1] - 1)
    low, below = knots.gather(1, index - 1), scores.gather(1, index - 1)
    run, rise = knots.gather(1, index) - low, scores.gather(1, index) - below
    return (below + (values - low) / run * rise).clamp(-1e3, 1e3).t(), (rise / run).t()


def wide_gaps(gaps: Tensor, shares: Tensor) -> Tensor:
    """The places of the wide ones, among the gaps between values that have these shares."""
    sizes, order = gaps.sort(stable=True)
    narrower = sizes.cumsum(0)[:-1]
    for first in (sizes[1:] > _WIDE * narrower).nonzero()[:, 0].tolist():
        cuts = order[first + 1 :]
        # Many gaps are wide only beside a bulk, and not beside two values that happen to be close.
        pieces = torch.zeros_like(shares).index_fill_(0, cuts + 1, 1).cumsum(0).long()
        bulk = pieces.bincount(shares)[pieces.bincount() > 1].max()
        if len(cuts) <= _FEW_GAPS or (len(cuts) <= _MOST_GAPS and bulk >= 0.5):
            return cuts
    return order[:0]
