"""Fits weighted normals to many clusters at once, and gives each row's distance from each."""

from typing import NamedTuple

import torch
from torch import Tensor

# These are judgements. The first bounds memory, and the others trade bias for variance.
_MOST_PAIRED = 64  # Up to this many columns, their pairwise products are kept for every row.
_POOLED_ROWS = 0.5  # The pooled covariance counts for this many of a cluster's rows per column.
_ENOUGH_ROWS = 5  # With fewer rows per column, the pooled correlations shrink towards 0.


class Normals(NamedTuple):
    means: Tensor  # [K, N]
    covariances: Tensor  # [K, N, N]
    distances: Tensor  # The squared Mahalanobis distance of each row, [K, n].
    half_log_dets: Tensor  # [K, 1]


class Scores:
    """The rows' normal scores z: [N, n] if all clusters share them, or else [K, N, n].

    Shared ones are expanded into their pairwise products, so that a step is two matrix products.
    """

    def __init__(self, z: Tensor) -> None:
        self.z, self.width = z.contiguous(), z.shape[-2]
        self.products = None
        if z.dim() == 2 and self.width <= _MOST_PAIRED:
            self.first, self.second = torch.triu_indices(self.width, self.width)
            self.products = torch.cat([self.z[self.first] * self.z[self.second], self.z])

    def fit_normals(self, counts: Tensor, weights: Tensor) -> Normals:
        """From the clusters' sizes [K], and row weights [K, n] that are lower for outliers."""
        totals = weights.sum(1, keepdim=True).clamp(min=1e-300)
        if self.products is None:
            means = (self.z @ weights[:, :, None])[:, :, 0] / totals
            centred = self.z - means[:, :, None]
            covariances, whiten, dets = _shrink((centred * weights[:, None]) @ centred.mT, counts)
            return Normals(means, covariances, (whiten @ centred).square_().sum(1), dets)
        i, j = self.first, self.second
        pairs, sums = (weights @ self.products.T).split([len(i), self.width], 1)
        means, scatters = sums / totals, sums.new_zeros(len(sums), self.width, self.width)
        scatters[:, i, j] = scatters[:, j, i] = pairs - sums[:, i] * means[:, j]
        covariances, whiten, dets = _shrink(scatters, counts)
        precisions = whiten.mT @ whiten
        linear = (precisions @ means[:, :, None])[:, :, 0]
        coefficients = torch.cat([precisions[:, i, j] * (1 + (i != j)), -2 * linear], 1)
        distances = torch.addmm((linear * means).sum(1, keepdim=True), coefficients, self.products)
        return Normals(means, covariances, distances.clamp_(min=0), dets)


def _shrink(scatters: Tensor, counts: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The covariances, the matrices that whiten them, and half their log-determinants.

    Each moves towards the pooled covariance by a power of its eigenvalues relative to that. Adding
    a multiple of it instead would blur a cluster that is far thinner in some direction.
    """
    total, width, counts = float(counts.sum()), scatters.shape[1], counts[:, None]
    pooled, shrinkage = scatters.sum(0) / total, max(1 - total / (_ENOUGH_ROWS * width + 1), 0) / 2
    diagonal = pooled.diagonal() * (shrinkage + 1e-8) + 1e-10 + shrinkage / 10
    root = torch.linalg.cholesky(pooled * (1 - shrinkage) + diagonal.diag())
    whiten = torch.linalg.solve_triangular(root, torch.eye(width).to(root), upper=False)
    relative = whiten @ scatters @ whiten.T / counts[:, None].clamp(min=1e-9)
    values, vectors = torch.linalg.eigh(relative)
    power = counts / (counts + _POOLED_ROWS * (width + 2))
    values = (values.clamp(min=0) + (counts + 1) ** -2) ** power
    factor = root @ vectors * values.sqrt()[:, None]
    half_log_dets = values.log().sum(1, keepdim=True) / 2 + root.diagonal().log().sum()
    return factor @ factor.mT, values.rsqrt()[:, :, None] * (vectors.mT @ whiten), half_log_dets
