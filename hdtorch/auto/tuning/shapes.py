"""The shape of a regressor's errors: where they must end, their mixture, their conformal scores."""

import math

import torch
from torch import Tensor

from hdtorch._core.state.roles import Roles
from hdtorch._module import Module
from hdtorch.auto.observations import Observations
from hdtorch.auto.tuning.scales import quantiles
from hdtorch.models.distributions import skewed
from hdtorch.models.distributions.skewed import FREE, POSITIVE, WITH_ZEROS, Mixture

# All of these are judgements.
# Targets crowd towards zero if this share of them lies within so many standard deviations of it.
_CROWD, _NEAR = 0.05, 0.5
# The prior of the mixture: its widths in mean absolute errors, and each one's pseudo-observations.
_WIDTHS, _COUNTS = (0.3, 0.7, 1.2, 3.0, 9.0), (1.0, 1.0, 1.0, 1.0, 0.1)
_CENTRE_COUNT = 3.0  # Pseudo-observations that hold each centre at 0.
_ROUNDS, _STEPS = 3, 25  # How often the errors are computed anew, and the steps of EM each time.


class ErrorDistribution(Module):
    """ε in two forms: as a mixture of normals, and as the sorted scores of unseen rows."""

    _roles, _has_header = Roles(constant=("scores",), unbounded=("scores",)), False
    normals: Tensor
    quadrature: Tensor
    scores: Tensor  # From −inf to inf.
    tails: Tensor  # For the finite ones: the chance of a new score below each, and above it.

    def __init__(self, mixture: Mixture, scores: Tensor, weights: Tensor) -> None:
        super().__init__()
        scores, order = scores.sort()
        w, total = weights[order], float(weights.sum()) + 1
        tails = (torch.stack([w.cumsum(0), w.flip(0).cumsum(0).flip(0)]) - w + 1) / total
        # One more score at each end, from the mixture, lets n rows cover n / (n + 1) in two tails.
        half = w.new_tensor([0.5 / total, 1 - 0.5 / total])
        low, high = mixture.icdf(half).tolist()
        ends = [-math.inf, min(low, float(scores[0]))], [max(high, float(scores[-1])), math.inf]
        self.register_buffer("normals", torch.stack(mixture))
        self.register_buffer("quadrature", mixture.quadrature())
        self._set_constants(
            scores=torch.cat([w.new_tensor(ends[0]), scores, w.new_tensor(ends[1])])
        )
        self.register_buffer("tails", torch.cat([half[:, None], tails, half.flip(0)[:, None]], 1))

    def forward(self, coverage: float) -> Tensor:
        """The nearest two scores that leave each tail no more than its half."""
        if not (coverage > 0 and coverage < 1):
            raise ValueError(f"coverage must lie between 0 and 1, got {coverage}")
        below, above = (self.tails <= (1 - coverage) / 2 + 1e-9).sum(1).unbind()
        return self.scores.index_select(0, torch.stack([below, self.tails.shape[1] + 1 - above]))


def bound_of(data: Observations, is_skewed: bool) -> str:
    """Whether predictions must stay above zero, and whether zero itself has a mass."""
    y, shares = data.y, data.shares
    spread = (shares @ (y - shares @ y).square()).sqrt()
    is_crowded = quantiles(y, shares, y.new_tensor([_CROWD])) < _NEAR * spread
    if y.min() < 0 or not (is_skewed or is_crowded):
        return FREE
    return POSITIVE if y.min() > 0 else WITH_ZEROS


def fit(
    data: Observations, mean: Tensor, scale: Tensor, bound: str, generator: torch.Generator
) -> ErrorDistribution:
    """Fits the errors of unseen rows with these predictions. They depend on the mixture in turn."""
    widths = mean.new_tensor(_WIDTHS)
    prior = mean.new_tensor(_COUNTS)
    mixture = Mixture(prior / prior.sum(), 0 * widths, widths)
    # A zero tells only that its error lies below a limit. It is given one that does.
    depths = torch.randn(len(data), generator=generator).abs() / 2
    depths = depths * (data.y == 0) * (bound == WITH_ZEROS)

    def errors() -> Tensor:
        frame = skewed.framed(mean, scale, mixture.quadrature(), bound)
        return skewed.errors_of(data.y, frame, bound) - depths

    for _ in range(_ROUNDS):
        found = errors()
        for _ in range(_STEPS):
            mixture = _step(mixture, found, data.weights)
    return ErrorDistribution(mixture, errors(), data.weights)


def _step(mixture: Mixture, errors: Tensor, weights: Tensor) -> Mixture:
    """One step of EM. The mean stays 0, by shifting most the centres that are least certain."""
    responsibilities = mixture.log_terms(errors).softmax(1) * weights[:, None]
    counts, prior = responsibilities.sum(0), errors.new_tensor(_COUNTS)
    shares = (counts + prior) / (counts + prior).sum()
    centres = errors @ responsibilities / (counts + _CENTRE_COUNT)
    slack = shares * mixture.widths**2 / (counts + _CENTRE_COUNT)
    centres = centres - slack * (shares @ centres) / (shares @ slack)
    squares = (responsibilities * (errors[:, None] - centres).square()).sum(0)
    squares = squares + prior * errors.new_tensor(_WIDTHS).square()
    return Mixture(shares, centres, (squares / (counts + prior)).sqrt())
