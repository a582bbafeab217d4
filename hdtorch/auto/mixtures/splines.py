"""Smooth increasing maps from each column to normal scores, one for each cluster.

A map is given by its scores at the column's knots. Between them it is Gregory and Delbourgo's
rational quadratic, whose slope and inverse have closed forms. Beyond them it grows as a logarithm
plus its square: slowly enough for a far value to keep some density, and fast enough for samples to
stay within a few ranges of the data.

Shapes: knots [N, G]; scores [N, G, K]; reach [N], the length scale of that logarithm.
"""

import torch
from torch import Tensor


def _cells(knots: Tensor, scores: Tensor, index: Tensor) -> list[Tensor]:
    """Of the cells `index` [n, N]: their left and right knots [n, N], and, as [n, N, K], the score
    at the left, its rise over the cell, and the slopes at both ends over the mean slope.

    The slope at a knot is the harmonic mean of the mean slopes on either side.
    """
    rise = (scores[:, 1:] - scores[:, :-1]).clamp(min=1e-14)
    slopes = rise / (knots[:, 1:] - knots[:, :-1]).unsqueeze(2)
    before = torch.cat([slopes[:, :1], slopes[:, :-1]], 1)
    after = torch.cat([slopes[:, 1:], slopes[:, -1:]], 1)
    first, last = 2 / (1 + slopes / before), 2 / (1 + slopes / after)
    table = torch.stack([scores[:, :-1], rise, first, last]).flatten(1, 2)
    flat_index = index + torch.arange(knots.shape[0], device=index.device) * (knots.shape[1] - 1)
    left, right = knots.t().gather(0, index), knots.t().gather(0, index + 1)
    return [left, right] + [torch.embedding(part, flat_index) for part in table.unbind()]


def _nearest_cells(x: Tensor, knots: Tensor, portable: bool = False) -> Tensor:
    """The index of the cell that each of x [n, N] lies in, or is nearest to."""
    if portable:  # ONNX has no searchsorted.
        above = (knots < x.unsqueeze(2)).sum(2)
    else:
        above = torch.searchsorted(knots, x.t().clone(memory_format=torch.contiguous_format)).t()
    return above.clamp(1, knots.shape[1] - 1) - 1


def forward(
    knots: Tensor, scores: Tensor, reach: Tensor, x: Tensor, portable: bool = False
) -> tuple[Tensor, Tensor]:
    """The scores of x [n, N], and the logs of their slopes, both [n, N, K]."""
    left, right, low, rise, first, last = _cells(knots, scores, _nearest_cells(x, knots, portable))
    inside, width = x.clamp(left, right), right - left  # `maximum` would halve a knot's gradient.
    tail = (1 + (x - inside).abs() / reach).log().unsqueeze(2)
    relative_width = (width / reach).unsqueeze(2)
    beyond = (x - inside).sign().unsqueeze(2) * tail * (rise / relative_width + tail)
    t = ((inside - left) / width).unsqueeze(2)
    cross, ahead, behind = t * (1 - t), t * t, (1 - t) * (1 - t)
    divisor = 1 + (first + last - 2) * cross
    z = low + rise * (ahead + first * cross) / divisor + beyond
    slopes = rise * (last * ahead + 2 * cross + first * behind) / (divisor * divisor)
    return z, (slopes + 2 * tail * relative_width).log() - tail - width.log().unsqueeze(2)


def inverse(knots: Tensor, scores: Tensor, reach: Tensor, z: Tensor) -> Tensor:
    """The values [n, N] whose scores are z, under the maps of a single cluster."""
    left, right, *parts = _cells(knots, scores, _nearest_cells(z, scores[:, :, 0].contiguous()))
    low, rise, first, last = (part[:, :, 0] for part in parts)
    share = (z - low) / rise
    u, curvature = share.clamp(0, 1), first + last - 2
    a, b = 1 - first + u * curvature, first - u * curvature
    t = 2 * u / (b + (b * b + 4 * a * u).clamp(min=0).sqrt())
    beyond, slope = (share - u) * rise, rise * reach / (right - left)
    tail = 2 * beyond.abs() / (slope + (slope * slope + 4 * beyond.abs()).sqrt())
    return left + t * (right - left) + beyond.sign() * tail.expm1() * reach
