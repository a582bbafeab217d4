"""The expected improvement of a point, estimated from samples of a ridge model's posterior."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from hdtorch.encoders.fourier import FourierEncoder
from hdtorch.encoders.sum import SumEncoder
from hdtorch.models.regression.posterior import FIXED
from hdtorch.models.regression.ridge import RidgeRegressor
from hdtorch.optuna import evidence
from hdtorch.optuna.evidence import KernelSettings
from hdtorch.optuna.record import Record
from hdtorch.optuna.space import Space

# These are judgements. The first trades accuracy for time, and the others exploration for safety.
_DIMS = 384, 384, 256  # Of the kernel's Gaussians.
_LEAST_CHANCE = 1e-4  # Of success.
# The variance is greatest where trials fail, and would draw the search there. So penalise points
# whose chance of success is under 60% of the average.
_CAUTION, _PENALTY = 0.6, 1e6
_FAILURE_ALPHAS = [0.01, 0.1, 1.0, 10.0, 100.0]
_CONSTRAINT_ALPHAS = [10.0**e for e in range(-6, 2)]
_VARIANCES = 1, 0.3, 0.03  # Of the Gaussians, for failures and for constraints.


class _Belief:
    """A ridge model's posterior."""

    def __init__(self, model: RidgeRegressor) -> None:
        draws: Any = model.sample_functions(FIXED)
        self.encoder = model.encoder
        self.vectors = torch.cat([model.hypervector[None], draws.hypervector])  # The mean is first.
        self.intercepts = torch.cat([model.bias[None], draws.bias])

    def __call__(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Its mean and its standard deviation at each row."""
        values = self.encoder.score_rows(x, self.vectors) + self.intercepts
        std = (values[:, 1:] - values[:, :1]).square().mean(1).sqrt()
        return values[:, 0], std.clamp(min=1e-12)


class ExpectedImprovement:
    """A failed or running trial is given the loss that the others predict for it. That removes the
    variance there, so the search moves on. Further models learn where trials fail, and the
    value of each constraint.

    Only an improvement of more than `margin` standard deviations of the losses counts.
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
        encoder = _encoder(settings.lengths[space.owners], settings.variances, rng)
        model = RidgeRegressor(encoder, settings.alpha)
        means = model.fit(x[known], losses)(x)
        if not known.all():
            model.fit(x, means.masked_scatter(torch.from_numpy(known), losses))
        self.loss = _Belief(model)
        good, ended = ~record.is_failed, ~record.is_running
        feasible = good & (record.violations == 0)
        best = means[feasible].min() if feasible.any() else means.max()
        self.goal = float(best - margin * losses.std())
        self.success, self.constraints = None, []
        lengths = np.full(x.shape[1], 0.5 * math.sqrt(len(space.axes)))
        for values in torch.from_numpy(record.constraints).T:
            if (values > 0).any() and (known := ~values.isnan()).sum() >= 3:
                # Only the sign matters, so values far from 0 are damped.
                damped = (values[known] / values[known & (values != 0)].abs().median()).asinh()
                model = RidgeRegressor(_encoder(lengths, _VARIANCES, rng), _CONSTRAINT_ALPHAS)
                self.constraints.append(_Belief(model.fit(x[known], damped)))
        if not good[ended].all():
            # If failures are random, leave-one-out picks a large α, and they change nothing.
            model = RidgeRegressor(_encoder(lengths, _VARIANCES, rng), _FAILURE_ALPHAS)
            self.success = model.fit(x[ended], good[ended].astype(float))
        self.least_chance = _CAUTION * float(good[ended].mean())

    def __call__(self, features: np.ndarray) -> np.ndarray:
        """The log of the expected improvement times the chance of a feasible success."""
        x = torch.from_numpy(features)
        mean, std = self.loss(x)
        logs = std.log() + _log_improvement((self.goal - mean) / std)
        for mean, std in (constraint(x) for constraint in self.constraints):
            logs += torch.special.log_ndtr(-mean / std)
        if self.success is not None:
            chances = self.success(x).clamp(_LEAST_CHANCE, 1)
            logs += chances.log() - _PENALTY * (self.least_chance - chances).clamp(min=0)
        return logs.numpy()


def _encoder(lengths: np.ndarray, variances: Any, rng: np.random.Generator) -> SumEncoder:
    seeds = rng.integers(1 << 62, size=len(_DIMS)).tolist()
    parts = [
        FourierEncoder(len(lengths), dim, (lengths / shorter).tolist(), seed=seed)
        for dim, shorter, seed in zip(_DIMS, evidence.SHORTER, seeds)
    ]
    return SumEncoder(parts, variances).double()


def _log_improvement(z: Tensor) -> Tensor:
    """log E max(z + ε, 0) for a standard normal ε. It does not underflow for z far below 0."""
    low = z.clamp(-1e4, 0)
    ratio = math.sqrt(math.pi / 2) * torch.special.erfcx(-low / math.sqrt(2))
    below = (low * ratio).log1p() - z.square() / 2
    above = (math.sqrt(math.tau) * z * torch.special.ndtr(z) + (-z.square() / 2).exp()).log()
    return torch.where(z < 0, below, above) - math.log(math.tau) / 2
