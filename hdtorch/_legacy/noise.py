"""The uncertainty of older regressors, which is symmetric and needs their training rows."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from hdtorch._legacy.normal_mixture import Errors, NormalMixture
from hdtorch.auto.tuning.kernels import Kernel
from hdtorch.auto.tuning.predictive import Uncertainty
from hdtorch.models.regression.ridge import RidgeRegressor

# The numbers in this file are those that the stored models were fitted with.
_NEIGHBOURS, _FARTHEST = 24, 4.0


class NoiseModel:
    """error = σ(x) · ε, where log σ is a ridge fit on the row, its prediction, and the posterior
    standard deviation given its neighbours."""

    kernel: Kernel
    known: Tensor | None  # The scaled training rows.
    weights: Tensor  # Their sample weights.
    regressor: RidgeRegressor | None  # Of log σ.
    centre: Tensor  # Subtracted from its features,
    relevance: Tensor  # which are then multiplied by this.
    range: tuple[float, float]  # Bounds on log σ.
    columns: slice
    ladder: Tensor  # Sorted predictions, against which a new one is ranked.
    unit: float
    optimism: float  # A factor on σ.
    softness: float  # The width of a step in that rank.
    scores: Tensor  # The sorted conformal scores.
    covered: Tensor  # The fraction of the observations up to each score.
    shares: Tensor  # The weights of the normals in ε.
    widths: Tensor  # Their standard deviations.

    def sigma(self, x: Tensor, prediction: Tensor) -> Tensor:
        if self.regressor is None:
            return torch.full_like(prediction, self.unit * self.optimism)
        features = (self._features(x, prediction) - self.centre) * self.relevance
        return self.unit * self.optimism * self.regressor(features).clamp(*self.range).exp()

    def errors(self, x: Tensor, prediction: Tensor) -> Errors:
        return Errors(prediction, self.shares, self.sigma(x, prediction)[:, None] * self.widths)

    def radius(self, x: Tensor, prediction: Tensor, coverage: float) -> Tensor:
        """The conformal interval's half width; infinite if there are too few rows."""
        below = self._scores_below(coverage)
        score = float(self.scores[below]) if below < len(self.scores) else math.inf
        return score * self.sigma(x, prediction)

    def _scores_below(self, coverage: float) -> int:
        return int((self.covered < coverage - 1e-9).sum())

    def _rank(self, prediction: Tensor) -> Tensor:
        return ((prediction[:, None] - self.ladder) / self.softness).sigmoid().mean(1)

    def _features(self, x: Tensor, prediction: Tensor) -> Tensor:
        level = prediction.clamp(self.ladder[0], self.ladder[-1]) / self.unit
        own = torch.stack([self._log_posterior_std(x), self._rank(prediction), level], 1)
        return torch.cat([own, x[:, self.columns].clamp(-_FARTHEST, _FARTHEST)], 1)

    def _log_posterior_std(self, x: Tensor) -> Tensor:
        """The log of a Gaussian process's predictive deviation, given the nearest training rows."""
        if self.known is None:
            return torch.zeros_like(x[:, 0])
        alpha, parts = self.kernel.alpha, [x[:0, 0]]
        for rows in torch.arange(len(x)).split(128):
            similar = self.kernel.between(x[rows], self.known)
            k, index = similar.topk(min(_NEIGHBOURS, len(self.known)))
            among = self.kernel.between(self.known[index], self.known[index])
            among.diagonal(dim1=1, dim2=2).add_(alpha / self.weights[index] + 1e-5)
            explained = (k * torch.linalg.solve(among, k)).sum(1)
            parts.append(((1 - explained).clamp(min=0) + alpha + 1e-5).log() / 2)
        return torch.cat(parts)


class FirstNoiseModel(NoiseModel):
    """The first release's, which has no sample weights or text columns, and uses hard ranks."""

    def __init__(self, pickled: NoiseModel) -> None:
        vars(self).update(vars(pickled))
        self.weights, self.columns = torch.ones_like(self.scores), slice(None)

    def _rank(self, prediction: Tensor) -> Tensor:
        return torch.searchsorted(self.ladder, prediction.contiguous()).double() / len(self.ladder)

    def _scores_below(self, coverage: float) -> int:
        return math.ceil((len(self.scores) + 1) * coverage) - 1


class SideBySide(nn.Module):
    """A network for each target."""

    networks: Any

    def forward(self, x: Tensor) -> Tensor:
        return torch.stack([network(x) for network in self.networks], 1)


class StandIn:
    """Gives an older network and its noise models the methods of a current network."""

    def __init__(self, module: nn.Sequential | SideBySide, noises: Sequence[NoiseModel]) -> None:
        self.module, self.noises = module, list(noises)

    def distribution(self, x: Tensor) -> NormalMixture:
        parts = [noise.errors(*pair) for noise, pair in zip(self.noises, self._evaluate(x))]
        if len(parts) == 1:
            return NormalMixture(parts[0])
        locs, shares, widths = zip(*parts)  # Targets go along a new last axis of the predictions.
        errors = Errors(torch.stack(locs, -1), torch.stack(shares), torch.stack(widths, -2))
        return NormalMixture(errors)

    def uncertainty(self, x: Tensor, coverage: float) -> Uncertainty:
        p, pairs = self.distribution(x), zip(self.noises, self._evaluate(x))
        radius = torch.stack([n.radius(*pair, coverage) for n, pair in pairs], 1).view_as(p.mean)
        return Uncertainty(p.mean, p.stddev, p.mean - radius, p.mean + radius)

    def _evaluate(self, x: Tensor) -> list[tuple[Tensor, Tensor]]:
        """For each target, the scaled rows and their predictions. These stay on the CPU."""
        networks = self.module.networks if isinstance(self.module, SideBySide) else [self.module]
        return [(z := network[0](x.cpu()), network[1:](z)) for network in networks]
