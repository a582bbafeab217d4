"""How large the errors are at each row: a ridge fit to the sizes of held-out residuals."""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor, nn

from hdtorch.auto.observations import Observations
from hdtorch.auto.tuning import holdout
from hdtorch.encoders.fourier import FourierEncoder
from hdtorch.models.fitting.fit import Fit
from hdtorch.models.fitting.model import with_fit
from hdtorch.models.regression.posterior import Functions
from hdtorch.models.regression.ridge import RidgeRegressor

# All of these are judgements.
_QUANTILES = 64  # Of the scores, against which a score is ranked.
# A left-out score moves a little with its own residual, and features that resolved so small a move
# would leak it. So the posterior variance, the rank and the score are scaled by at least these, and
# the rank is smoothed over so many mean residuals.
_LEAST_SPREADS, _SOFTNESS = (0.05, 0.2, 1.0), 0.25
_LEAST_OBSERVATIONS = 50  # With fewer, the scale is one number.
_DIM, _ALPHAS = 192, [10 ** (e / 2) for e in range(-2, 8)]  # Of the ridge fit.
_FARTHEST = 4.0  # Columns are clipped at so many standard deviations.
_USUAL = 0.98  # The fit sees the posterior variance only up to this quantile.
_FREEDOM = 6  # Of Student's t, whose likelihood a few large errors do not sway.


class _Relevance(NamedTuple):
    """Inverse length scales of the features, in their spreads."""

    level: float  # Of the score and of its rank.
    row: float  # Of all the row's columns together.
    variance: float = 0.3


_TRIED = (_Relevance(0.0, 0.0), _Relevance(0.5, 0.0), _Relevance(0.3, 0.7), _Relevance(0.5, 2.0))
# A row's columns would tell which spans of time went well, and that says nothing of the next.
_TRIED_IN_TIME = (_Relevance(0.3, 0.0, 0.0),)


class _Ridge:
    """Ridge on encoded rows [n, D], diagonalised once for all the targets and α that will come."""

    def __init__(self, phi: Tensor, relevance: Tensor, data: Observations) -> None:
        self.relevance, self.data, self.centre = relevance, data, data.shares @ phi
        phi = (phi - self.centre) / _DIM**0.5
        self.values, self.axes = torch.linalg.eigh(phi.T * data.weights @ phi)
        self.scores = phi @ self.axes

    def solve(self, y: Tensor, alphas: Tensor) -> tuple[Tensor, ...]:
        """The α that leave-one-out prefers, with its M, b, fitted and left-out values."""
        w, mean = self.data.weights, self.data.shares @ y
        inverses = 1 / (self.values.clamp(min=0) + alphas[:, None])
        vectors = inverses * ((w * (y - mean)) @ self.scores)
        fitted = vectors @ self.scores.T + mean
        leverage = w * (inverses @ self.scores.square().T + 1 / w.sum()) / self.data.repeats
        residuals = (y - fitted) / (1 - leverage).clamp(min=1e-12)
        best = (residuals.square() @ w).argmin()
        vector = self.axes @ vectors[best] * _DIM**0.5
        intercept = mean - vector @ self.centre / _DIM
        return alphas[best], vector, intercept, fitted[best], y - residuals[best]


class _Sizes(NamedTuple):
    """A fit of the log scale."""

    loss: float  # Laplace's, with each row left out.
    ridge: _Ridge
    alpha: Tensor
    fit: Fit
    fitted: Tensor
    left_out: Tensor
    limits: tuple[float, float]


class Features(nn.Module):
    """What the scale may depend on: a row's posterior variance, its score and rank, its columns."""

    ladder: Tensor  # Quantiles of the scores, in mean residuals.
    numbers: Tensor  # The mean residual, and the greatest usual posterior variance.

    def __init__(
        self, scores: Tensor, residuals: Tensor, variance: Tensor, shares: Tensor, columns: int
    ) -> None:
        super().__init__()
        self.columns, self.softness, self.farthest = columns, _SOFTNESS, _FARTHEST
        unit = max(float(shares @ residuals.abs()), 1e-12)
        usual = float(quantiles(variance, shares, shares.new_tensor([_USUAL])))
        ladder = quantiles(scores, shares, torch.linspace(0, 1, _QUANTILES, dtype=shares.dtype))
        self.register_buffer("ladder", ladder / unit)
        self.register_buffer("numbers", shares.new_tensor([unit, usual]))

    def excess(self, variance: Tensor) -> Tensor:
        """The posterior variance beyond the usual."""
        return (variance - self.numbers[1]).clamp(min=0)

    def forward(self, x: Tensor, scores: Tensor, variance: Tensor) -> Tensor:
        unit, usual = self.numbers.unbind()
        level = scores / unit
        rank = ((level.unsqueeze(1) - self.ladder) / self.softness).sigmoid().mean(1)
        level = level.maximum(self.ladder[0]).minimum(self.ladder[-1])
        own = torch.stack([(1 + variance.minimum(usual)).log() / 2, rank, level], 1)
        row = x.flatten(1)[:, : self.columns].to(own.dtype)
        return torch.cat([own, row.clamp(-self.farthest, self.farthest)], 1)


class Smooth(nn.Module):
    """From `Features` to the scale, within the limits that training gave it."""

    transform: Tensor  # The centre and the relevance of each feature.
    limits: Tensor

    def __init__(self, logs: nn.Module, centre: Tensor, relevance: Tensor, limits: Tensor) -> None:
        super().__init__()
        self.logs = logs
        self.register_buffer("transform", torch.stack([centre, relevance]))
        self.register_buffer("limits", limits)

    def forward(self, features: Tensor) -> Tensor:
        centre, relevance = self.transform.unbind()
        logs = self.logs((features - centre) * relevance)
        return logs.maximum(self.limits[0]).minimum(self.limits[1]).exp()


def quantiles(values: Tensor, weights: Tensor, levels: Tensor) -> Tensor:
    values, order = values.sort()
    places = torch.searchsorted(weights[order].cumsum(0), levels * weights.sum())
    return values[places.clamp(max=len(values) - 1)]


def fit(
    features: Tensor, sizes: Tensor, data: Observations, generator: torch.Generator
) -> tuple[Smooth, Tensor]:
    """Fits the scale to absolute errors `sizes` of mean 1, by iterated ridge fits to its log.

    Returns the fit, and each row's scale as if the row had been left out.
    """
    shares = data.shares
    centre = shares @ features
    spread = (shares @ (features - centre).square()).sqrt().clamp(min=1e-3)
    columns = features.shape[1] - len(_LEAST_SPREADS)
    spread = spread.maximum(spread.new_tensor([*_LEAST_SPREADS, *[0.0] * columns]))
    seed = int(torch.randint(1 << 62, (), generator=generator))
    encoder = FourierEncoder(features.shape[1], _DIM, seed=seed).double()
    features, target = features - centre, (sizes + 0.05).log() + 0.4  # About unbiased.
    folds = _apart(data, generator)

    def attempt(ridge: _Ridge, target: Tensor, alphas: Tensor) -> _Sizes:
        alpha, vector, intercept, fitted, left_out = ridge.solve(target, alphas)
        limits = float(fitted.min()), float(fitted.max()) + 0.5
        for held in folds:
            x, others = features * ridge.relevance, RidgeRegressor(encoder, float(alpha))
            others.fit(x[~held], target[~held], sample_weight=data.weights[~held])
            left_out[held] = others(x[held])
        left_out = left_out.clamp(*limits)
        # At the best factor on the scale, which later rounds find.
        loss = float(shares @ left_out + (shares @ (sizes / left_out.exp())).log()) + 1
        return _Sizes(loss, ridge, alpha, Fit(vector, intercept), fitted, left_out, limits)

    if data.count >= _LEAST_OBSERVATIONS:
        root, alphas = max(columns, 1) ** 0.5, features.new_tensor(_ALPHAS)
        relevances = (
            features.new_tensor([variance, level, level, *[row / root] * columns]) / spread
            for level, row, variance in (_TRIED if data.times is None else _TRIED_IN_TIME)
        )
        ridges = (_Ridge(encoder(features * one), one, data) for one in relevances)
        best = min((attempt(one, target, alphas) for one in ridges), key=lambda one: one.loss)
        for step in range(3):  # Fisher scoring. The second round chooses α anew.
            target = best.fitted + _student_step(sizes / best.fitted.exp(), shares)
            best = attempt(best.ridge, target, alphas if step == 1 else best.alpha[None])
        # It must beat one scale for all rows, by Akaike's penalty.
        if best.loss < float((shares @ sizes).log()) + 1 - 2 / data.count:
            logs = with_fit(Functions(encoder), best.fit)
            limits = sizes.new_tensor(best.limits)
            return Smooth(logs, centre, best.ridge.relevance, limits), best.left_out.exp()
    logs = with_fit(Functions(encoder), Fit(sizes.new_zeros(_DIM)))
    return Smooth(logs, centre, 0 * spread, sizes.new_zeros(2)), torch.ones_like(sizes)


def _apart(data: Observations, generator: torch.Generator) -> list[Tensor]:
    """Masks of the rows to leave out together, if they are dependent: groups, or runs of time."""
    if data.times is not None:
        places = data.times.argsort(stable=True).argsort() * holdout.FOLDS // len(data)
        data = replace(data, groups=places, times=None)
    folds = holdout.folds(data, holdout.FOLDS, generator) if data.is_dependent else []
    return [fold > 0 for fold in folds if not fold.all()]


def _student_step(ratios: Tensor, shares: Tensor) -> Tensor:
    """Fisher scoring's step in the log scale, for errors in units of that scale."""
    squares = 0.75 * (ratios / (shares @ ratios.clamp(max=4)).clamp(min=1e-12)).square()
    influence = squares / (_FREEDOM + squares)
    return (influence / (shares @ influence).clamp(min=1e-12) - 1) * (_FREEDOM + 3) / (2 * _FREEDOM)
