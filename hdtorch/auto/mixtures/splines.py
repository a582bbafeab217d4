"""Smooth rising maps from each column to normal scores, one for each cluster.

A map is given by its scores at the column's knots. Between them it is Gregory and Delbourgo's
rational quadratic, whose slope and inverse have closed forms. Beyond them it grows as a logarithm
and its square: slowly enough for a far value to keep some density, and fast enough for draws to
stay within a few spans of the data.
"""

from typing import NamedTuple

import torch
from torch import Tensor


class Maps(NamedTuple):
    knots: Tensor  # [N, G]
    scores: Tensor  # [N, G, K]
    reach: Tensor  # Of the logarithm, [N].


def _ends(maps: Maps) -> Tensor:
    """For each cell [N, G − 1, K]: the score at its left, its rise, and the slopes at its two ends
    over its mean slope. The slope at a knot is the harmonic mean of those beside it."""
    rise = (maps.scores[:, 1:] - maps.scores[:, :-1]).clamp(min=1e-14)
    slopes = rise / (maps.knots[:, 1:] - maps.knots[:, :-1]).unsqueeze(2)
    before = torch.cat([slopes[:, :1], slopes[:, :-1]], 1)
    after = torch.cat([slopes[:, 1:], slopes[:, -1:]], 1)
    first, last = 2 / (1 + slopes / before), 2 / (1 + slopes / after)
    return torch.stack([maps.scores[:, :-1], rise, first, last])


def cells_of(x: Tensor, knots: Tensor, portable: bool = False) -> Tensor:
    """The cell that each of x [n, N] lies in, or is nearest to."""
    if portable:  # ONNX has no searchsorted.
        above = (knots < x.unsqueeze(2)).sum(2)
    else:
        above = torch.searchsorted(knots, x.t().contiguous()).t()
    return above.clamp(1, knots.shape[1] - 1) - 1


def forward(maps: Maps, x: Tensor, portable: bool = False) -> tuple[Tensor, Tensor]:
    """The scores of x [n, N], and the logs of their slopes, both [n, N, K]."""
    knots, cells = maps.knots, cells_of(x, maps.knots, portable)
    left, right = knots.t().gather(0, cells), knots.t().gather(0, cells + 1)
    places = cells + torch.arange(knots.shape[0], device=x.device) * (knots.shape[1] - 1)
    low, rise, first, last = _ends(maps).flatten(1, 2)[:, places].unbind()
    inside, width = x.maximum(left).minimum(right), right - left
    far = (1 + (x - inside).abs() / maps.reach).log().unsqueeze(2)
    pace = (width / maps.reach).unsqueeze(2)
    beyond = (x - inside).sign().unsqueeze(2) * far * (rise / pace + far)
    t = ((inside - left) / width).unsqueeze(2)
    both, ahead, behind = t * (1 - t), t * t, (1 - t) * (1 - t)
    divisor = 1 + (first + last - 2) * both
    scores = low + rise * (ahead + first * both) / divisor + beyond
    slopes = rise * (last * ahead + 2 * both + first * behind) / (divisor * divisor)
    return scores, (slopes + 2 * far * pace).log() - far - width.log().unsqueeze(2)


def inverse(maps: Maps, scores: Tensor, cluster: int) -> Tensor:
    """The values [n, N] that have these scores in one cluster."""
    own = Maps(maps.knots, maps.scores[:, :, cluster, None], maps.reach)
    cells = cells_of(scores, own.scores[:, :, 0].contiguous())
    left, right = maps.knots.T.gather(0, cells), maps.knots.T.gather(0, cells + 1)
    low, rise, first, last = (table[:, :, 0].T.gather(0, cells) for table in _ends(own))
    share = (scores - low) / rise
    u, bend = share.clamp(0, 1), first + last - 2
    a, b = 1 - first + u * bend, first - u * bend
    t = 2 * u / (b + (b * b + 4 * a * u).clamp(min=0).sqrt())
    beyond, slope = (share - u) * rise, rise * maps.reach / (right - left)
    far = 2 * beyond.abs() / (slope + (slope * slope + 4 * beyond.abs()).sqrt())
    return left + t * (right - left) + beyond.sign() * far.expm1() * maps.reach
