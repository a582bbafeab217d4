"""From a ridge classifier's scores to probabilities that approach the true ones."""

import torch
from torch import Tensor

from hdtorch._module import Module
from hdtorch.classification.ridge import RidgeClassifier
from hdtorch.fitting.batch import Repeated
from hdtorch.fitting.classifier import by_class
from hdtorch.tables.observations import Observations

_FLOORS = (0.001, 0.01, 0.03, 0.1, 0.3)
_LEAST_GAIN = 2.0  # In log-likelihood: one for each further parameter, as Akaike has it.
_MOST_SCORES = 1 << 19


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


def fit_calibrated(model: RidgeClassifier, data: Observations, classes: int) -> float:
    """Fits labels below `classes`, and then a `Link` to the leave-one-out scores, if that helps.

    Returns their mean cross-entropy, or NaN if the solver leaves none.
    """
    weights = Repeated(data.weights, data.repeats)
    loo = model.fit(data.x, data.y, weights, classes=torch.arange(classes)).loo_predictions
    model.drop_statistics()
    if loo is None:
        return torch.nan
    scores = by_class(loo.reshape(len(loo), -1), classes == 2).double()
    rows = scores.isfinite().all(1).nonzero()[:, 0]
    rows = rows[:: len(rows) * classes // _MOST_SCORES + 1]
    loss, model._link = _best_link(scores[rows], float(model.scale_), data[rows])
    return loss


def _best_link(scores: Tensor, scale: float, data: Observations) -> tuple[float, Link | None]:
    # One observation's worth of label smoothing, as for the model's own scale.
    truth = torch.zeros_like(scores).scatter_(1, data.y.long()[:, None], 1.0)
    truth = truth.lerp(truth.mean(1, keepdim=True), 1 / (data.count + 2))
    least, best = _loss(scores * scale, truth, data.weights) - _LEAST_GAIN, None
    for floor in scores.new_tensor(_FLOORS):
        loss, factors = _fit_factors(_terms(scores, floor), truth, data.weights)
        if loss < least:
            least, best = loss, Link(factors, floor)
    return (least + _LEAST_GAIN) / data.count, best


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
        slope = -torch.einsum("n,nc,nci->i", w, truth, centred)
        bend = torch.einsum("nc,nci,ncj->ij", w[:, None] * p, centred, centred)
        free = ((factors > 0) | (slope < 0)).double()
        step = torch.linalg.pinv(bend * free * free[:, None]) @ (slope * free)
        for rate in (1, 0.3, 0.1, 0.01):
            moved = (factors - rate * step).clamp(min=0)
            if (found := _loss(terms @ moved, truth, w)) < loss - 1e-3:
                loss, factors = found, moved
                break
        else:
            break
    return loss, factors
