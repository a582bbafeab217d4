"""From a regressor's scores to the whole distribution of y, by the residuals of unseen rows.

The scale of a row's error has two parts. One is learned from those residuals. The other is the
posterior's variance beyond what those rows had, and takes over where the data ends.
"""

import math

import torch
from torch import Tensor

from hdtorch._core.state.roles import Roles
from hdtorch._module import Module
from hdtorch.auto.observations import Observations
from hdtorch.auto.tuning import scales, shapes
from hdtorch.auto.tuning.search import Tuned
from hdtorch.auto.tuning.solving import Solved
from hdtorch.auto.tuning.warps import PLAIN, Unwarp, Warp
from hdtorch.models.distributions import skewed
from hdtorch.models.distributions.skewed import FREE, Frame, Mixture, Skewed

_MEAN_ERROR = math.sqrt(2 / math.pi)  # A normal's mean absolute value, in standard deviations.
_HIGHEST_FLOOR = 0.1  # A judgement: the floor of a positive mean, over the mean target.
_MOST_TUNED = 1 / 3  # Parameters for each row, at which Akaike's correction doubles the variance.


class Outcome(Module):
    """The last stage of a regressor's network: from scores to the mean of y, or to its `frame`.

    Args:
        warp: That gave the scores' targets.
        tuned: The kernel, and all the training rows.
        solved: Has the posterior, and the scores of rows that the fit had not seen.
        generator: For the random parts of the fit.
    """

    __constants__ = [*Module.__constants__, "bound", "is_relative"]
    _roles, _has_header = Roles(constant=("floor",), unbounded=("floor",)), False
    vectors: Tensor  # The posterior's draws less its mean, at σ = 1.
    intercepts: Tensor
    floor: Tensor  # Of the mean.
    sizes: Tensor  # The unit of the scale, and ridge's noise as a mean absolute error.

    def __init__(
        self, warp: Warp, tuned: Tuned, solved: Solved, generator: torch.Generator
    ) -> None:
        super().__init__()
        assert solved.posterior is not None
        (draws, variance), training = solved.posterior, tuned.data
        unseen, scores = solved.unseen, solved.scores[:, 0]
        self.unwarp = Unwarp(warp, scores, unseen)
        self.bound = shapes.bound_of(training, is_skewed=warp.power != PLAIN)
        self.is_relative = self.bound != FREE
        floor = _floor(training, unseen, self.unwarp(scores)) if self.is_relative else -math.inf
        self._set_constants(floor=scores.new_tensor(floor))
        self.register_buffer("vectors", draws.vectors.float().contiguous())
        self.register_buffer("intercepts", draws.intercepts.clone())

        y, mean, shares = unseen.y, self(scores), unseen.shares
        residuals = warp(y) - scores
        errors = skewed.lowered(y / mean, self.bound) if self.is_relative else y - mean
        least = 1e-12 * (1.0 if self.is_relative else float(y.abs().max()))
        unit = max(float(shares @ errors.abs()), least, 1e-150)
        sigma = float(shares @ (residuals.square() / (1 + variance))) ** 0.5
        self.register_buffer("sizes", y.new_tensor([unit, _MEAN_ERROR * sigma]))
        self.features = scales.Features(scores, residuals, variance, shares, tuned.numbers)
        features = self.features(unseen.x, scores, variance)
        self.smooth, fitted = scales.fit(features, errors.abs() / unit, unseen, generator)
        scale = self._scale(fitted, scores, variance)
        self.errors = shapes.fit(unseen, mean, scale, self.bound, generator)
        # The kernel was tuned on these same rows, which makes their residuals a little too small.
        # Akaike's final prediction error corrects for that.
        share = min(tuned.kernel.parameter_count / training.count, _MOST_TUNED)
        self.sizes[0] *= math.sqrt((1 + share) / (1 - share))

    def forward(self, scores: Tensor) -> Tensor:
        return self.unwarp(scores).maximum(self.floor)

    def frame(self, x: Tensor, scores: Tensor, deviations: Tensor) -> Frame:
        """The mean and the spread of y, from scaled rows, their scores, and those by `vectors`."""
        variance = (deviations + self.intercepts).square().mean(1)
        scale = self._scale(self.smooth(self.features(x, scores, variance)), scores, variance)
        return skewed.framed(self.forward(scores), scale, self.errors.quadrature, self.bound)

    def distribution(self, frame: Frame) -> Skewed:
        return Skewed(frame, Mixture(*self.errors.normals), self.bound)

    def _scale(self, fitted: Tensor, scores: Tensor, variance: Tensor) -> Tensor:
        """The fitted scale, widened by what the posterior's excess variance does to the mean."""
        unit, sigma = self.sizes.unbind()
        step = sigma * self.features.excess(variance).sqrt()
        more = (self.forward(scores + step) - self.forward(scores - step)) / 2
        if self.is_relative:
            more = more / self.forward(scores)
        return unit * (fitted.square() + (more / unit).square()).sqrt()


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
