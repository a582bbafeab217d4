"""From a ridge classifier's scores to probabilities that approach the true ones."""

import torch
from torch import Tensor

from hdtorch._state import Roles
from hdtorch.classification.ridge import RidgeClassifier
from hdtorch.tables.observations import Observations

_FLOORS = (0.001, 0.01, 0.03, 0.1, 0.3)
_LEAST_GAIN = 2.0  # In log-likelihood: one for each further parameter, as Akaike has it.
_MOST_SCORES = 1 << 19


class CalibratedClassifier(RidgeClassifier):
    """With many rows, ridge on ±1 tends to s = 2p − 1, which no softmax of s turns back into p.

    So the logits are a · s + b · log((s + 1) / 2), with a soft floor under the logarithm, and a
    and b from the leave-one-out scores. A 1-bit copy's scores are too noisy for the second term.
    """

    _roles = Roles(learned=("_link",))
    _link: Tensor  # a, b, and the floor.

    @torch.jit.export
    def predict_proba(self, x: Tensor) -> Tensor:
        """[n, C], in the order of `classes_`."""
        rows, shape = self._rows(x)
        scores = self._by_class(self._scores(rows))
        logits = scores * self.scale_
        if not self._binary:
            logits = self._link[0] * scores + self._link[1] * self._log_shares(
                scores, self._link[2]
            )
        return logits.softmax(1).to(self._like.dtype).reshape(shape + [logits.shape[1]])

    def fit_observations(self, data: Observations, classes: int) -> float:
        """Fits labels below `classes`, and returns the mean left-out cross-entropy, or NaN."""
        labels = torch.arange(classes)
        self._fit(data.x, data.y, data.weights, labels, None, False, data.repeats)
        loss, link = torch.nan, torch.tensor([float(self.scale_), 0.0, 1.0])
        if (loo := self.loo_predictions) is not None:
            scores = self._by_class(loo.reshape(len(loo), -1)).double()
            rows = scores.isfinite().all(1).nonzero()[:, 0]
            rows = rows[:: len(rows) * classes // _MOST_SCORES + 1]
            loss, link = self._best_link(scores[rows], data[rows])
        self._store(_link=link)
        self._forget()
        return loss

    def _log_shares(self, scores: Tensor, floor: Tensor) -> Tensor:
        shares = 0.5 + (scores if self.bias.dim() == 0 else scores / 2)
        root = (shares.square() + floor.square()).sqrt()
        # Both are (shares + root) / 2, each without cancellation on its side.
        return (torch.where(shares > 0, shares + root, floor.square() / (root - shares)) / 2).log()

    def _best_link(self, scores: Tensor, data: Observations) -> tuple[float, Tensor]:
        # One observation's worth of label smoothing, as for `scale_`.
        truth = torch.zeros_like(scores).scatter_(1, data.y.long()[:, None], 1.0)
        truth = truth.lerp(truth.mean(1, keepdim=True), 1 / (data.count + 2))
        plain = scores.new_tensor([float(self.scale_), 0.0, 1.0])
        plain_loss = _loss(scores * plain[0], truth, data.weights)
        best = plain_loss - _LEAST_GAIN, plain
        for floor in scores.new_tensor(_FLOORS):
            terms = torch.stack([scores, self._log_shares(scores, floor)], 2)
            loss, factors = _fit_factors(terms, truth, data.weights)
            if loss < best[0]:
                best = loss, torch.cat([factors, floor[None]])
        return (best[0] + _LEAST_GAIN) / data.count, best[1]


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
