"""Keeps a density level at its bounds.

Scores run to infinity at a bound, so a cluster whose scores spread by more than 1 has a pole there.
Its mass near the bound is right, and is laid out anew: no closer to the bound than if it were even.
"""

import torch
from torch import Tensor

from hdtorch.auto.mixtures.joint import SPREADS, Clusters, ColumnGrid
from hdtorch.auto.mixtures.rows import DensityRows

_HALVINGS, _FARTHEST = 40, 50.0  # Of the search for a score, and its range in deviations.


def levelled(layout: ColumnGrid, clusters: Clusters, rows: DensityRows) -> Clusters:
    """An edge holds the √n / 2 values that are nearest to its bound."""
    scores, shares = clusters.scores.clone(), clusters.log_weights.softmax(0)
    for end, j in layout.bounds.isfinite().nonzero().tolist():
        sign, bound = 1 - 2 * end, layout.bounds[end, j] - layout.origins[j]
        values = sign * (rows.numbers[~rows.missing[:, j], j] - bound)
        if not len(values):
            continue
        reach = values.kthvalue(int(len(values) ** 0.5 / 2) + 1).values
        away = sign * (layout.knots[j] - bound)
        edge = away.argsort()[: int((away < reach).sum()) + 1]
        mean, width = clusters.means[j], sign * clusters.covariances[j, j].sqrt()
        z = (scores[j, edge] - mean) / width
        even = _below(z[-1:], shares) * (away[edge] / away[edge[-1]])[:, None]
        scores[j, edge] = mean + width * _lowered(z, even, shares)
    return clusters._replace(scores=scores)


def _below(z: Tensor, shares: Tensor) -> Tensor:
    """The mass below z [G, K], in clusters that have these shares [S, K] of the spreads."""
    widths = z.new_tensor(SPREADS).sqrt()[:, None, None]
    return (torch.special.log_ndtr(z / widths).exp() * shares[:, None]).sum(0)


def _lowered(z: Tensor, most: Tensor, shares: Tensor) -> Tensor:
    """z, or less where the mass below it exceeds `most`."""
    low, high = z - _FARTHEST, z
    for _ in range(_HALVINGS):
        middle = (low + high) / 2
        is_over = _below(middle, shares) > most
        low, high = low.where(is_over, middle), middle.where(is_over, high)
    return high
