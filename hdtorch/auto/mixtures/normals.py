"""Weighted normals for many clusters at once, and each row's distance from each."""

from typing import NamedTuple

import torch
from torch import Tensor

_MOST_SHARED = 64  # Columns, whose products two by two are kept for every row.
_HOLD = 0.5  # Rows for each column, by which the pooled covariance holds a cluster's own.
_ENOUGH = 5  # Rows for each column. With fewer, the pooled correlations shrink.


class Normals(NamedTuple):
    means: Tensor  # [K, N]
    covariances: Tensor  # [K, N, N]
    squares: Tensor  # Each row's squared distance from each, [K, n].
    log_sizes: Tensor  # Half the logs of the determinants, [K, 1].


class Scores:
    """The rows, as z [N, n] for all clusters or [K, N, n] for each its own.

    Shared ones are expanded into their products, so that a step is two matrix products.
    """

    def __init__(self, z: Tensor) -> None:
        self.z, self.width = z.contiguous(), z.shape[-2]
        self.products = None
        if z.dim() == 2 and self.width <= _MOST_SHARED:
            self.first, self.second = torch.triu_indices(self.width, self.width)
            self.products = torch.cat([self.z[self.first] * self.z[self.second], self.z])

    def normals(self, beliefs: Tensor, pulls: Tensor) -> Normals:
        """From the rows' weights in each cluster [K, n], and those that heavy tails leave them."""
        masses = pulls.sum(1, keepdim=True).clamp(min=1e-300)
        if self.products is None:
            means = (self.z @ pulls[:, :, None])[:, :, 0] / masses
            apart = self.z - means[:, :, None]
            covariances, white, sizes = _shrunk((apart * pulls[:, None]) @ apart.mT, beliefs.sum(1))
            return Normals(means, covariances, (white @ apart).square_().sum(1), sizes)
        first, second = self.first, self.second
        pairs, sums = (pulls @ self.products.T).split([len(first), self.width], 1)
        means, scatters = sums / masses, sums.new_zeros(len(sums), self.width, self.width)
        pairs = pairs - sums[:, first] * means[:, second]
        scatters[:, first, second], scatters[:, second, first] = pairs, pairs
        covariances, white, sizes = _shrunk(scatters, beliefs.sum(1))
        precisions = white.mT @ white
        pulled = (precisions @ means[:, :, None])[:, :, 0]
        factors = torch.cat(
            [precisions[:, first, second] * (1 + (first != second)), -2 * pulled], 1
        )
        squares = torch.addmm((pulled * means).sum(1, keepdim=True), factors, self.products)
        return Normals(means, covariances, squares.clamp_(min=0), sizes)


def _shrunk(scatters: Tensor, counts: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The covariances, the matrices that whiten them, and half their log determinants.

    Each moves towards the pooled covariance by a power of its eigenvalues. To add a share of that
    instead would blur a cluster that is far thinner in some direction.
    """
    total, width, counts = float(counts.sum()), scatters.shape[1], counts[:, None]
    pooled, doubt = scatters.sum(0) / total, max(1 - total / (_ENOUGH * width + 1), 0.0) / 2
    pooled = pooled * (1 - doubt) + (pooled.diagonal() * (doubt + 1e-8) + 1e-10 + doubt / 10).diag()
    root = torch.linalg.cholesky(pooled)
    white = torch.linalg.solve_triangular(root, torch.eye(width).to(root), upper=False)
    values, vectors = torch.linalg.eigh(
        white @ scatters @ white.T / counts[:, None].clamp(min=1e-9)
    )
    values = (values.clamp(min=0) + (counts + 1) ** -2) ** (counts / (counts + _HOLD * (width + 2)))
    half = root @ vectors * values.sqrt()[:, None]
    sizes = values.log().sum(1, keepdim=True) / 2 + root.diagonal().log().sum()
    return half @ half.mT, values.rsqrt()[:, :, None] * (vectors.mT @ white), sizes
