"""The improvement that draws from a ridge posterior expect of a point."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from hdtorch.encoders.fourier import FourierEncoder
from hdtorch.encoders.stack import StackEncoder
from hdtorch.models.regression.posterior import FIXED
from hdtorch.models.regression.ridge import RidgeRegressor
from hdtorch.optuna import evidence
from hdtorch.optuna.evidence import KernelSettings
from hdtorch.optuna.record import Record
from hdtorch.optuna.space import Space

_DIMS = 384, 384, 256  # Of the kernel's Gaussians.
_LEAST_CHANCE = 1e-4  # Of success.
# Doubt is greatest just where trials fail. So a chance below this share of the usual is a wall.
_CAUTION, _WALL = 0.6, 1e6
_FAILURE_ALPHAS = [0.01, 0.1, 1.0, 10.0, 100.0]


class ExpectedImprovement:
    """A trial with no loss, failed or under way, is given the loss that the others predict for it.
    That ends the doubt there, and so the search moves on. A second model learns where trials fail.

    An improvement counts from `margin` below the best, in the spread of the losses.
    """

    def __init__(
        self,
        record: Record,
        space: Space,
        settings: KernelSettings,
        margin: float,
        rng: np.random.Generator,
    ) -> None:
        x, known = torch.from_numpy(space.features(record.points)), record.has_loss
        losses = torch.from_numpy(settings.bent(evidence.excess_of(record.losses[known])))
        self.encoder = _encoder(settings.lengths[space.owners], settings.variances, rng)
        model = RidgeRegressor(self.encoder, settings.alpha)
        means = model.fit(x[known], losses)(x)
        if not known.all():
            model.fit(x, means.masked_scatter(torch.from_numpy(known), losses))
        draws: Any = model.sample_functions(FIXED)
        self.vectors = torch.cat([model.hypervector[None], draws.hypervector])  # The mean is first.
        self.intercepts = torch.cat([model.bias[None], draws.bias])
        good, ended = ~record.is_failed, ~record.is_running
        best = means[good].min() if good.any() else means.max()
        self.goal = float(best - margin * losses.std())
        self.success = _success(x[ended], good[ended], len(space.axes), rng)
        self.least_chance = _CAUTION * float(good[ended].mean())

    def __call__(self, features: np.ndarray) -> np.ndarray:
        """The log of the expected improvement, weighed by the chance of success."""
        x = torch.from_numpy(features)
        values = self.encoder.score_rows(x, self.vectors) + self.intercepts
        doubt = (values[:, 1:] - values[:, :1]).square().mean(1).sqrt().clamp(min=1e-12)
        logs = doubt.log() + _log_improvement((self.goal - values[:, 0]) / doubt)
        if self.success is not None:
            chances = self.success(x).clamp(_LEAST_CHANCE, 1)
            logs += chances.log() - _WALL * (self.least_chance - chances).clamp(min=0)
        return logs.numpy()


def _encoder(lengths: np.ndarray, variances: np.ndarray, rng: np.random.Generator) -> StackEncoder:
    width, seeds = len(lengths), rng.integers(1 << 62, size=len(_DIMS)).tolist()
    members: list[Any] = [
        (FourierEncoder(width, dim, (lengths / shorter).tolist(), seed=seed), [], float(variance))
        for dim, shorter, variance, seed in zip(_DIMS, evidence.SHORTER, variances, seeds)
    ]
    return StackEncoder(members, width).double()


def _success(
    x: Tensor, succeeded: np.ndarray, axes: int, rng: np.random.Generator
) -> RidgeRegressor | None:
    """Failures that strike at random get a large α from leave-one-out, and so change nothing."""
    if succeeded.all():
        return None
    encoder = _encoder(np.full(x.shape[1], 0.5 * math.sqrt(axes)), np.array([1, 0.3, 0.03]), rng)
    return RidgeRegressor(encoder, _FAILURE_ALPHAS).fit(x, succeeded.astype(float))


def _log_improvement(z: Tensor) -> Tensor:
    """log E max(z + ε, 0) for a standard normal ε, which keeps its slope far below 0."""
    low = z.clamp(-1e4, 0)
    ratio = math.sqrt(math.pi / 2) * torch.special.erfcx(-low / math.sqrt(2))
    below = (low * ratio).log1p() - z.square() / 2
    above = (math.sqrt(math.tau) * z * torch.special.ndtr(z) + (-z.square() / 2).exp()).log()
    return torch.where(z < 0, below, above) - math.log(math.tau) / 2
