"""The size and shape of the errors at each x, from the leave-one-out residuals."""

import math

import torch
from torch import Tensor

from hdtorch.distributions.normal_mixture import NormalMixture
from hdtorch.encoders.fourier import FourierEncoder
from hdtorch.regression.ridge import RidgeRegressor
from hdtorch.tuning.likelihood import Kernel

_NEIGHBOURS, _MOST_ROWS = 24, 10_000


class NoiseModel:
    """error = σ(x) · ε, with a smooth log σ, and ε from a mixture of centred normals.

    log σ is a ridge fit on the row, its prediction, and how well its neighbours determine it. Each
    training row's σ is left out too, so the ratios |residual| / σ serve as conformal scores.
    """

    def __init__(
        self, kernel: Kernel, x: Tensor, loo: Tensor, y: Tensor, generator: torch.Generator
    ) -> None:
        scored = loo.isfinite().nonzero()[:, 0]
        self.rows = scored[torch.randperm(len(scored), generator=generator)[:_MOST_ROWS]]
        # Distances to a mere sample of the rows would say little.
        self.kernel, self.known = kernel, x[self.rows] if len(self.rows) == len(x) else None
        x, loo, residuals = x[self.rows], loo[self.rows], (y - loo)[self.rows]
        self.unit = max(float(residuals.abs().mean()), 1e-12 * float(y.abs().max()), 1e-150)
        self.ladder = loo.sort().values
        self.regressor: RidgeRegressor | None = None
        sizes = residuals.abs() / self.unit
        self.log_sigma = torch.zeros_like(sizes)
        if len(x) >= 50:
            self._fit_sizes(self._features(x, loo, True), sizes, generator)
        self.scores = (sizes / self.log_sigma.exp()).sort().values
        self.shares, self.widths = _normal_scales(self.scores)
        # The kernel was tuned on these same rows, which makes their residuals a little too small.
        # Akaike's final prediction error corrects for that.
        tuned = min(sum(len(c.logs) for c in kernel.components) / len(y), 1 / 3)
        self.optimism = math.sqrt((1 + tuned) / (1 - tuned))

    def sigma(self, x: Tensor, prediction: Tensor) -> Tensor:
        if self.regressor is None:
            return torch.full_like(prediction, self.unit * self.optimism)
        features = (self._features(x, prediction, False) - self.centre) * self.relevance
        return self.unit * self.optimism * self.regressor(features).clamp(*self.range).exp()

    def distribution(self, x: Tensor, prediction: Tensor) -> NormalMixture:
        return NormalMixture(prediction, self.sigma(x, prediction), self.shares, self.widths)

    def radius(self, x: Tensor, prediction: Tensor, coverage: float) -> Tensor:
        """Of the conformal interval. It is infinite where the rows are too few for the coverage."""
        rank = math.ceil((len(self.scores) + 1) * coverage)
        score = float(self.scores[rank - 1]) if rank <= len(self.scores) else math.inf
        return score * self.sigma(x, prediction)

    def _features(self, x: Tensor, prediction: Tensor, own: bool) -> Tensor:
        rank = torch.searchsorted(self.ladder, prediction.contiguous()).double() / len(self.ladder)
        level = prediction.clamp(self.ladder[0], self.ladder[-1]) / self.unit
        doubt = torch.zeros_like(rank) if self.known is None else self._doubt(x, own)
        return torch.cat([torch.stack([doubt, rank, level], 1), x.clamp(-4, 4)], 1)

    def _doubt(self, x: Tensor, own: bool) -> Tensor:
        """The log of the kernel's predictive deviation, given the most similar training rows."""
        assert self.known is not None
        noise, parts = self.kernel.alpha + 1e-5, [x[:0, 0]]
        for first in range(0, len(x), 64):
            similar = self.kernel.between(x[first : first + 64], self.known)
            if own:
                similar[:, first:].fill_diagonal_(-1)
            k, index = similar.topk(min(_NEIGHBOURS, len(self.known) - 1))
            among = self.kernel.between(self.known[index], self.known[index])
            among.diagonal(dim1=1, dim2=2).add_(noise)
            explained = (k * torch.linalg.solve(among, k)).sum(1)
            parts.append(((1 - explained).clamp(min=0) + noise).log() / 2)
        return torch.cat(parts)

    def _fit_sizes(self, features: Tensor, sizes: Tensor, generator: torch.Generator) -> None:
        """Maximises the Laplace likelihood by iterated ridge fits, for a few sets of features."""
        self.centre, spread = features.mean(0), features.std(0).clamp(min=1e-9)
        columns, seed = features.shape[1] - 3, int(torch.randint(1 << 62, (), generator=generator))
        best = float(sizes.mean()) - 2 / len(sizes)
        encoder = FourierEncoder(features.shape[1], 192, seed=seed).double()
        for of_level, of_row in ((0.0, 0.0), (0.5, 0.0), (0.3, 0.7), (0.5, 2.0)):
            relevance = (
                features.new_tensor([0.3, of_level, of_level] + [of_row / columns**0.5] * columns)
                / spread
            )
            inputs, regressor = (features - self.centre) * relevance, RidgeRegressor(encoder)
            fitted, alphas = torch.zeros_like(sizes), [10 ** (e / 2) for e in range(-2, 8)]
            for step in range(4):
                # The start is the log of the sizes; each further round is a Fisher scoring step.
                target = (
                    fitted + (sizes / fitted.exp() - 1).clamp(max=5)
                    if step
                    else (sizes + 0.05).log() + 0.4
                )
                regressor.alpha = alphas if step in (0, 2) else regressor.alpha_
                fitted = regressor.fit(inputs, target)(inputs)
            assert regressor.loo_predictions is not None
            limits = float(fitted.min()), float(fitted.max()) + 0.5
            left_out = regressor.loo_predictions.clamp(*limits)
            if (loss := float((left_out + sizes / left_out.exp()).mean())) < best:
                regressor._forget()
                best, self.regressor, self.relevance = loss, regressor, relevance
                self.log_sigma, self.range = left_out, limits


def _normal_scales(scores: Tensor) -> tuple[Tensor, Tensor]:
    """The shares and widths of three centred normals, by EM with a weak pull to their start."""
    start = scores.new_tensor([0.5, 1.2, 3.0])
    shares, widths = torch.full_like(start, 1 / 3), start
    for _ in range(100):
        belief = (shares.log() - widths.log() - (scores[:, None] / widths) ** 2 / 2).softmax(1)
        counts = belief.sum(0) + 1
        shares, widths = counts / counts.sum(), ((scores**2 @ belief + start**2) / counts).sqrt()
    return shares, widths
