"""From a ridge classifier's scores to probabilities that approach the true ones."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from hdtorch._module import Module
from hdtorch.auto.observations import Observations
from hdtorch.models.classification.ridge import best_scale
from hdtorch.models.fitting.classifier import by_class, signed
from hdtorch.solvers.problem import LeftOut

_FLOORS = (0.001, 0.01, 0.03, 0.1, 0.3)  # Those that are tried, under `Link`'s logarithm.
_LEAST_GAIN = 2.0  # In log-likelihood: one for each further parameter, as Akaike has it.
_LEAST_SCALE = 0.01  # On scores that the unseen rows would rather do without.
_MOST_SCORES = 1 << 19  # On which a link is fitted. A judgement that bounds the time.


class Link(Module):
    """With many rows, ridge on ±1 tends to s = 2p − 1, which no softmax of s turns back into p.

    So the logits are a · s + b · log((s + 1) / 2), with a soft floor under the logarithm.
    """

    factors: Tensor  # a and b.
    floor: Tensor

    def __init__(self, factors: Tensor, floor: Tensor) -> None:
        super().__init__()
        self.register_buffer("factors", factors.clone())
        self.register_buffer("floor", floor.clone())

    def forward(self, scores: Tensor) -> Tensor:
        return (_terms(scores, self.floor) * self.factors).sum(2)


def _terms(scores: Tensor, floor: Tensor) -> Tensor:
    """What a and b multiply, [n, C, 2]. The scores of two classes are halves of one."""
    shares = 0.5 + (scores if scores.shape[1] == 2 else scores / 2)
    root = (shares.square() + floor.square()).sqrt()
    # Both are shares + root, each without cancellation on its side.
    floored = torch.where(shares > 0, shares + root, floor.square() / (root - shares)) / 2
    return torch.stack([scores, floored.log()], 2)


class Calibration(NamedTuple):
    scale: Tensor  # The factor that makes logits of the scores.
    link: Link | None  # What does better than that, if anything.


def calibrated(scores: Tensor, data: Observations, classes: int, is_ridge: bool) -> Calibration:
    """From the scores [n, k] of rows that the fit has not seen."""
    scale = logit_scale(scores, data, classes)
    if not is_ridge or not len(data):
        return Calibration(scale, None)
    some = torch.arange(0, len(data), scores.numel() // _MOST_SCORES + 1)
    return Calibration(scale, _best_link(by_class(scores[some], classes == 2), scale, data[some]))


def least_loss(scores: Tensor, data: Observations, classes: int) -> float:
    """The cross-entropy of such scores at their best scale."""
    logits = by_class(scores, classes == 2) * logit_scale(scores, data, classes)
    return _loss(logits, _smoothed(data, classes), data.weights)


def logit_scale(scores: Tensor, data: Observations, classes: int) -> Tensor:
    """The factor that makes the best logits of such scores."""
    signs = signed(data.one_hot(classes))
    return best_scale(LeftOut(scores, signs, data.weights, data.repeats), classes == 2)


def blend(scores: Sequence[Tensor], data: Observations) -> list[float]:
    """The factors on two models' scores [n, k] of unseen rows that make the best logits.

    If those rows favour neither model, a little of the second still ranks new rows.
    """
    terms = torch.stack([by_class(one, one.shape[1] == 1) for one in scores], 2)
    factors = _fit_factors(terms, _smoothed(data, terms.shape[1]), data.weights)[1]
    return factors.tolist() if factors.any() else [0.0, _LEAST_SCALE]


def with_shift(scores: Tensor, data: Observations, raised: Tensor) -> tuple[Tensor, Tensor]:
    """The best scale, and by how much to first raise the scores of the classes in a mask [C]."""
    scores = by_class(scores, len(raised) == 2)
    terms = torch.stack([scores, raised.expand_as(scores)], 2)
    scale, offset = _fit_factors(terms, _smoothed(data, len(raised)), data.weights)[1]
    return scale.clamp(min=_LEAST_SCALE), offset / scale.clamp(min=_LEAST_SCALE)


def _smoothed(data: Observations, classes: int) -> Tensor:
    """One-hot, with one observation's worth of label smoothing, as for a model's own scale."""
    truth = data.one_hot(classes)
    return truth.lerp(truth.mean(1, keepdim=True), 1 / (data.count + 2))


def _best_link(scores: Tensor, scale: Tensor, data: Observations) -> Link | None:
    truth = _smoothed(data, scores.shape[1])
    least, best = _loss(scores * scale, truth, data.weights) - _LEAST_GAIN, None
    for floor in scores.new_tensor(_FLOORS):
        loss, factors = _fit_factors(_terms(scores, floor), truth, data.weights)
        if loss < least:
            least, best = loss, Link(factors, floor)
    return best


def _loss(logits: Tensor, truth: Tensor, w: Tensor) -> float:
    return -float(w @ (truth * logits.log_softmax(1)).sum(1))


def _fit_factors(terms: Tensor, truth: Tensor, w: Tensor) -> tuple[float, Tensor]:
    """Newton's method on the factors of terms [n, C, 2]. Neither may be negative, so that a higher
    score stays the likelier class."""
    factors = terms.new_tensor([0.0, 1.0])
    loss = _loss(terms @ factors, truth, w)
    for _ in range(15):
        p = (terms @ factors).softmax(1)
        centred = terms - (p[:, :, None] * terms).sum(1, keepdim=True)
        gradient = -torch.einsum("n,nc,nci->i", w, truth, centred)
        hessian = torch.einsum("nc,nci,ncj->ij", w[:, None] * p, centred, centred)
        free = ((factors > 0) | (gradient < 0)).double()
        step = torch.linalg.pinv(hessian * free * free[:, None]) @ (gradient * free)
        for rate in (1, 0.3, 0.1, 0.01):
            moved = (factors - rate * step).clamp(min=0)
            if (found := _loss(terms @ moved, truth, w)) < loss - 1e-3:
                loss, factors = found, moved
                break
        else:
            break
    return loss, factors
