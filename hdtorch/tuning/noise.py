"""The size and shape of the errors at each x, from the leave-one-out residuals."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from hdtorch.distributions.normal_mixture import Errors
from hdtorch.encoders.fourier import FourierEncoder
from hdtorch.fitting.batch import Repeated
from hdtorch.fitting.ridge import Alpha
from hdtorch.regression.ridge import RidgeRegressor
from hdtorch.tables.observations import Observations
from hdtorch.tuning.kernels import Grams
from hdtorch.tuning.likelihood import Kernel

_NEIGHBOURS, _RUNGS = 24, 64
_MOST_ROWS, _MOST_CELLS = (
    10_000,
    1 << 21,
)  # Of a training table that is kept, to find neighbours in.
# A left-out prediction moves a little with its own residual. Features that resolved so small a
# move would learn the training residuals from it. These are the least spreads of the doubt, the
# rank and the level, and the width of a step of the rank, in mean residuals.
_LEAST_SPREADS, _SOFTNESS = (0.05, 0.2, 1.0), 0.25
_LEAST_OBSERVATIONS = 50  # With fewer, σ is one number.
_DIM, _ALPHAS = 192, [10 ** (e / 2) for e in range(-2, 8)]  # Of the ridge fit of log σ.
_FARTHEST = 4.0  # The standard deviations of a column, beyond which σ no longer changes with it.


class _Relevance(NamedTuple):
    """Inverse length scales of the features, in their spreads."""

    level: float  # Of the prediction and of its rank.
    row: float  # Of all the row's columns together.
    doubt: float = 0.3


class _Own(NamedTuple):
    """Marks rows as known ones, of which one observation each is to be left out."""

    places: Tensor
    repeats: Tensor  # Of all known rows.


class _Sizes(NamedTuple):
    """A fit of log σ."""

    loss: float  # Laplace's, with each row left out.
    regressor: RidgeRegressor
    relevance: Tensor
    fitted: Tensor
    left_out: Tensor
    limits: tuple[float, float]


_TRIED = (_Relevance(0.0, 0.0), _Relevance(0.5, 0.0), _Relevance(0.3, 0.7), _Relevance(0.5, 2.0))


class NoiseModel:
    """error = σ(x) · ε, with a smooth log σ, and ε from a mixture of centred normals.

    log σ is a ridge fit on the row, its prediction, and how well its neighbours determine it. Each
    training row's σ is left out too, so the ratios |residual| / σ serve as conformal scores.
    """

    def __init__(
        self,
        kernel: Kernel,
        training: Observations,
        places: Tensor,
        unseen: Observations,
        predictions: Tensor,
        numbers: int,
        generator: torch.Generator,
    ) -> None:
        has_texts = any(isinstance(c, Grams) for c in kernel.components)
        # Distances to a mere sample of the rows would say little, and those of texts cost much.
        is_known = len(training) <= _MOST_ROWS and training.x.numel() <= _MOST_CELLS
        self.kernel, self.weights = kernel, training.weights.float()
        self.known = training.x.float() if is_known and not has_texts else None
        self.weights = self.weights[: 0 if self.known is None else None].clone()
        self.columns = slice(numbers)
        data, loo, total, w = unseen, predictions, training.count, unseen.weights
        residuals = (data.y - loo).abs()
        self.unit = max(float(w @ residuals / w.sum()), 1e-12 * float(data.y.abs().max()), 1e-150)
        self.ladder, self.softness = _quantiles(loo, w), _SOFTNESS * self.unit
        self.regressor: RidgeRegressor | None = None
        sizes = residuals / self.unit
        self.log_sigma = torch.zeros_like(sizes)
        if data.count >= _LEAST_OBSERVATIONS:
            self._fit_sizes(
                self._features(data.x, loo, _Own(places, training.repeats)), sizes, data, generator
            )
        self.scores, order = (sizes / self.log_sigma.exp()).sort()
        # The share of the observations up to each score, over n + 1.
        self.covered = w[order].cumsum(0) / (data.count + 1)
        self.shares, self.widths = _normal_scales(self.scores, w[order])
        # The kernel was tuned on these same rows, which makes their residuals a little too small.
        # Akaike's final prediction error corrects for that.
        tuned = min(sum(len(c.logs) for c in kernel.components) / total, 1 / 3)
        self.optimism = math.sqrt((1 + tuned) / (1 - tuned))

    def sigma(self, x: Tensor, prediction: Tensor) -> Tensor:
        if self.regressor is None:
            return torch.full_like(prediction, self.unit * self.optimism)
        features = (self._features(x, prediction) - self.centre) * self.relevance
        return self.unit * self.optimism * self.regressor(features).clamp(*self.range).exp()

    def errors(self, x: Tensor, prediction: Tensor) -> Errors:
        return Errors(prediction, self.shares, self.sigma(x, prediction)[:, None] * self.widths)

    def radius(self, x: Tensor, prediction: Tensor, coverage: float) -> Tensor:
        """Of the conformal interval. It is infinite where the rows are too few for the coverage."""
        below = self._scores_below(coverage)
        score = float(self.scores[below]) if below < len(self.scores) else math.inf
        return score * self.sigma(x, prediction)

    def _scores_below(self, coverage: float) -> int:
        return int((self.covered < coverage - 1e-9).sum())

    def _rank(self, prediction: Tensor) -> Tensor:
        return ((prediction[:, None] - self.ladder) / self.softness).sigmoid().mean(1)

    def _features(self, x: Tensor, prediction: Tensor, own: _Own | None = None) -> Tensor:
        rank = self._rank(prediction)
        level = prediction.clamp(self.ladder[0], self.ladder[-1]) / self.unit
        doubt = torch.zeros_like(rank) if self.known is None else self._doubt(x, own)
        return torch.cat(
            [torch.stack([doubt, rank, level], 1), x[:, self.columns].clamp(-_FARTHEST, _FARTHEST)],
            1,
        )

    def _doubt(self, x: Tensor, own: _Own | None) -> Tensor:
        """The log of the kernel's predictive deviation, given the most similar training rows."""
        assert self.known is not None
        alpha, parts = self.kernel.alpha, [x[:0, 0]]
        for rows in torch.arange(len(x)).split(128):
            similar = self.kernel.between(x[rows], self.known)
            if own is not None:
                places = own.places[rows]
                similar[torch.arange(len(rows)), places] -= 2.0 * (own.repeats[places] == 1)
            k, index = similar.topk(min(_NEIGHBOURS, len(self.known)))
            w = self.weights[index]
            if own is not None:
                w = w * (1 - (index == places[:, None]) / own.repeats[index]).clamp(min=1e-12)
            among = self.kernel.between(self.known[index], self.known[index])
            among.diagonal(dim1=1, dim2=2).add_(alpha / w + 1e-5)
            explained = (k * torch.linalg.solve(among, k)).sum(1)
            parts.append(((1 - explained).clamp(min=0) + alpha + 1e-5).log() / 2)
        return torch.cat(parts)

    def _fit_sizes(
        self, features: Tensor, sizes: Tensor, data: Observations, generator: torch.Generator
    ) -> None:
        """Maximises the Laplace likelihood by iterated ridge fits, on the best set of features."""
        shares, weights = data.weights / data.count, Repeated(data.weights, data.repeats)
        self.centre = shares @ features
        spread = (shares @ (features - self.centre).square()).sqrt().clamp(min=1e-3)
        columns = features.shape[1] - len(_LEAST_SPREADS)
        spread = spread.maximum(spread.new_tensor([*_LEAST_SPREADS, *[0.0] * columns]))
        seed = int(torch.randint(1 << 62, (), generator=generator))
        encoder = FourierEncoder(features.shape[1], _DIM, seed=seed).double()
        features, target = features - self.centre, (sizes + 0.05).log() + 0.4  # About unbiased.

        def fit(relevance: Tensor, target: Tensor, alpha: Alpha) -> _Sizes:
            x, regressor = features * relevance, RidgeRegressor(encoder, alpha)
            fitted = regressor.fit(x, target, sample_weight=weights)(x)
            assert regressor.loo_predictions is not None
            limits = float(fitted.min()), float(fitted.max()) + 0.5
            left_out = regressor.loo_predictions.clamp(*limits)
            # At the best factor on σ, which later rounds find.
            loss = float(shares @ left_out + (shares @ (sizes / left_out.exp())).log()) + 1
            return _Sizes(loss, regressor, relevance, fitted, left_out, limits)

        relevances = (
            features.new_tensor([doubt, level, level, *[row / columns**0.5] * columns]) / spread
            for level, row, doubt in _TRIED
        )
        best = min((fit(one, target, _ALPHAS) for one in relevances), key=lambda one: one.loss)
        for step in range(3):  # Fisher scoring. The second round chooses α anew.
            target = best.fitted + (sizes / best.fitted.exp() - 1).clamp(max=5)
            best = fit(best.relevance, target, _ALPHAS if step == 1 else best.regressor.alpha_)
        # Against one σ for all, with Akaike's head start.
        if best.loss < float((shares @ sizes).log()) + 1 - 2 / data.count:
            self.regressor, self.relevance = best.regressor.drop_statistics(), best.relevance
            self.log_sigma, self.range = best.left_out, best.limits


def _quantiles(values: Tensor, weights: Tensor) -> Tensor:
    """Evenly spaced ones, from the least value to the greatest."""
    values, order = values.sort()
    levels = torch.linspace(0, float(weights.sum()), _RUNGS, dtype=weights.dtype)
    return values[torch.searchsorted(weights[order].cumsum(0), levels).clamp(max=len(values) - 1)]


def _normal_scales(scores: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
    """The shares and widths of three centred normals, by EM with a weak pull to their start."""
    start = scores.new_tensor([0.5, 1.2, 3.0])
    shares, widths = torch.full_like(start, 1 / 3), start
    for _ in range(100):
        belief = (shares.log() - widths.log() - (scores[:, None] / widths) ** 2 / 2).softmax(1)
        belief = belief * weights[:, None]
        counts = belief.sum(0) + 1
        shares, widths = counts / counts.sum(), ((scores**2 @ belief + start**2) / counts).sqrt()
    return shares, widths
