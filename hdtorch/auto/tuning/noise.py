"""From a regressor's scores to the whole distribution of y, by the residuals of unseen rows.

The scale of a row's error has two parts. One is learned from those residuals. The other is the
posterior's doubt beyond what those rows had, and takes over where the data ends.
"""

import math

import torch
from torch import Tensor

from hdtorch._core.state.roles import Roles
from hdtorch._module import Module
from hdtorch.auto.observations import Observations
from hdtorch.auto.tuning import scales, shapes
from hdtorch.auto.tuning.variance import PosteriorVariance
from hdtorch.auto.tuning.warps import PLAIN, Unwarp, Warp
from hdtorch.models.distributions import skewed
from hdtorch.models.distributions.skewed import FREE, Frame, Mixture, Skewed

_MEAN_ERROR = math.sqrt(2 / math.pi)  # Of a normal, in its standard deviations.
_HIGHEST_FLOOR = 0.1  # Of a mean that stays above zero, over the targets' own.
_MOST_TUNED = 1 / 3


class Outcome(Module):
    """The last stage of a regressor's network: from scores to the mean of y, or to its `frame`.

    Args:
        warp: That gave the scores' targets.
        training: All the rows.
        unseen: Those that were predicted unseen.
        scores: Their predictions.
        doubt: The posterior's draws.
        columns: How many of the scaled columns are numbers and flags.
        tuned: How many settings were tuned on the training rows.
        generator: For the random parts of the fit.
    """

    __constants__ = [*Module.__constants__, "bound", "is_relative"]
    _roles, _has_header = Roles(constant=("floor",), unbounded=("floor",)), False
    vectors: Tensor  # The deviations from the scores, at σ = 1.
    intercepts: Tensor
    floor: Tensor  # Of the mean.
    sizes: Tensor  # The unit of the scale, and ridge's noise as a mean error.

    def __init__(
        self,
        warp: Warp,
        training: Observations,
        unseen: Observations,
        scores: Tensor,
        doubt: PosteriorVariance,
        columns: int,
        tuned: float,
        generator: torch.Generator,
    ) -> None:
        super().__init__()
        self.unwarp = Unwarp(warp, scores, unseen)
        self.bound = shapes.bound_of(training, is_skewed=warp.power != PLAIN)
        self.is_relative = self.bound != FREE
        floor = _floor(training, unseen, self.unwarp(scores)) if self.is_relative else -math.inf
        self._set_constants(floor=scores.new_tensor(floor))
        self.register_buffer("vectors", doubt.deviations.vectors.float().contiguous())
        self.register_buffer("intercepts", doubt.deviations.intercepts.clone())

        y, mean, shares = unseen.y, self(scores), unseen.weights / unseen.count
        residuals = warp(y) - scores
        errors = skewed.lowered(y / mean, self.bound) if self.is_relative else y - mean
        least = 1e-12 * (1.0 if self.is_relative else float(y.abs().max()))
        unit = max(float(shares @ errors.abs()), least, 1e-150)
        sigma = float(shares @ (residuals.square() / (1 + doubt.unseen))) ** 0.5
        self.register_buffer("sizes", y.new_tensor([unit, _MEAN_ERROR * sigma]))
        self.features = scales.Features(scores, residuals, doubt.unseen, shares, columns)
        features = self.features(unseen.x, scores, doubt.unseen)
        self.smooth, usual = scales.fit(features, errors.abs() / unit, unseen, generator)
        scale = self._scale(usual, scores, doubt.unseen)
        self.errors = shapes.fit(unseen, mean, scale, self.bound, generator)
        # The kernel was tuned on these same rows, which makes their residuals a little too small.
        # Akaike's final prediction error corrects for that.
        share = min(tuned / training.count, _MOST_TUNED)
        self.sizes[0] *= math.sqrt((1 + share) / (1 - share))

    def forward(self, scores: Tensor) -> Tensor:
        return self.unwarp(scores).maximum(self.floor)

    def frame(self, x: Tensor, scores: Tensor, apart: Tensor) -> Frame:
        """For scaled rows, their scores, and their scores by `vectors`."""
        doubt = (apart + self.intercepts).square().mean(1)
        scale = self._scale(self.smooth(self.features(x, scores, doubt)), scores, doubt)
        return skewed.framed(self.forward(scores), scale, self.errors.quadrature, self.bound)

    def distribution(self, frame: Frame) -> Skewed:
        return Skewed(frame, Mixture(*self.errors.normals), self.bound)

    def _scale(self, usual: Tensor, scores: Tensor, doubt: Tensor) -> Tensor:
        unit, sigma = self.sizes.unbind()
        step = sigma * self.features.excess(doubt).sqrt()
        more = (self.forward(scores + step) - self.forward(scores - step)) / 2
        if self.is_relative:
            more = more / self.forward(scores)
        return unit * (usual.square() + (more / unit).square()).sqrt()


def _floor(training: Observations, unseen: Observations, means: Tensor) -> float:
    """Where predictions come near zero or cross it, the mean of those rows' targets."""
    y, w = training.y, unseen.weights
    typical = float(training.weights @ y) / training.count
    floor = min(float(y[y > 0].min()) / 10, 1e-3 * typical)
    while (low := means <= floor).any():
        found = min(float(w[low] @ unseen.y[low] / w[low].sum()), _HIGHEST_FLOOR * typical)
        if found <= floor:
            break
        floor = found
    return floor
