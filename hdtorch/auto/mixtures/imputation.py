"""What a mixture expects of each row's missing cells, given its known ones."""

import math
from collections.abc import Mapping

import numpy as np
import torch
from torch import Tensor

from hdtorch.auto.mixtures import joint, splines

# Judgements: the nodes of the quadrature for a mean, and the scores at which a cluster's values are
# tabulated, out to sinh(4) deviations.
_NODES, _TABULATED, _FARTHEST = 11, 257, 4.0


class Imputer:
    """Takes the tensors that joint.py describes."""

    def __init__(self, tensors: Mapping[str, Tensor]) -> None:
        self.tensors = t = tensors
        clusters, self.deviations = t["means"].shape[1], t["covariances"].diagonal().T.sqrt()
        steps = torch.linspace(-_FARTHEST, _FARTHEST, _TABULATED).to(t["means"]).sinh()
        z = (t["means"] + steps[:, None, None] * self.deviations).flatten(1)
        # Each pair of a column and a cluster counts as a column.
        knots, reach, origins = (
            t[n].repeat_interleave(clusters, 0) for n in ("knots", "reach", "origins")
        )
        scores = t["scores"].transpose(1, 2).flatten(0, 1)[:, :, None]
        values = splines.inverse(knots, scores, reach, z) + origins
        values = values.view(_TABULATED, -1, clusters).transpose(1, 2).clamp(*t["bounds"])
        self.values = joint.snapped(values, t["atoms"])  # [scores, K, N]

    def numbers(self, logs: Tensor, residuals: Tensor, missing: Tensor) -> tuple[Tensor, Tensor]:
        """The means [n, m] of the missing numbers, and the chance of each cluster, [n, K].

        Args:
            logs: Each cluster's log density [n, K] of the known cells, but for its normal.
            residuals: The scores less their means, [K, n, N], with 0 for the missing ones.
            missing: Their columns, [n, m].
        """
        t, rows = self.tensors, torch.arange(len(missing), device=missing.device)[:, None]
        gradients = residuals @ t["precisions"]
        factors = torch.linalg.cholesky(t["precisions"][:, missing[:, :, None], missing[:, None]])
        covariances, pulls = torch.cholesky_inverse(factors), gradients[:, rows, missing]
        shifts = -(covariances * pulls[:, :, None]).sum(3)
        distances = ((gradients * residuals).sum(2) + (pulls * shifts).sum(2)).T[:, None]
        logs = logs - t["log_sizes"] / 2 - factors.diagonal(0, 2, 3).log().sum(2).T
        spreads, known = t["spreads"][:, None], residuals.shape[2] - missing.shape[1]
        logs = t["log_weights"] + logs[:, None] - (distances / spreads + known * spreads.log()) / 2
        chances = logs.flatten(1).softmax(1).view_as(logs)

        # Each cluster counts as one normal, at the mean of its spreads.
        spread = (logs.softmax(1) * spreads).sum(1).T[:, :, None]
        deviations, chances = (covariances.diagonal(0, 2, 3) * spread).sqrt(), chances.sum(1)
        means = sum(
            weight / math.sqrt(math.tau) * self._at(shifts + node * deviations, missing)
            for node, weight in zip(*np.polynomial.hermite_e.hermegauss(_NODES))
        )
        return (chances.T[:, :, None] * means).sum(0), chances

    def _at(self, residuals: Tensor, columns: Tensor) -> Tensor:
        """The values [K, n, m] at these scores less their means."""
        clusters = torch.arange(len(residuals), device=columns.device)[:, None, None]
        place = (residuals / self.deviations[columns, clusters]).asinh() / _FARTHEST
        place = ((place + 1) / 2 * (_TABULATED - 1)).clamp(0, _TABULATED - 1.001)
        below, above = (self.values[place.long() + i, clusters, columns] for i in (0, 1))
        return below.lerp(above, place % 1)
