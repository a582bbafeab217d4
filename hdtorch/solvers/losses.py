"""The losses that conjugate gradients minimise. The gradient of each is mean(scores) − y."""

import torch
from torch import Tensor


class Squared:
    """½ (z − y)², for each output alone."""

    is_quadratic = True

    def values(self, scores: Tensor, y: Tensor) -> Tensor:
        """The losses: [n, k], or [n, 1] if a row has one for all its outputs."""
        return (scores - y).square() / 2

    def mean(self, scores: Tensor) -> Tensor:
        return scores

    def best_constant(self, y: Tensor, w: Tensor) -> Tensor:
        return w @ y / w.sum()

    def curvature(self, mean: Tensor) -> Tensor:
        """The mean of the Hessian's diagonal for each row, [n]."""
        return torch.ones_like(mean[:, 0])

    def hessian_product(self, mean: Tensor, change: Tensor) -> Tensor:
        """The Hessian times a change of the scores."""
        return change

    def pooled(self, sums: Tensor) -> Tensor:
        """Sums [k] over the outputs if the loss couples them, so that they share a step length."""
        return sums


class CrossEntropy(Squared):
    """Of one-hot targets [n, C], or of the second of two classes [n, 1]."""

    is_quadratic = False

    def values(self, scores: Tensor, y: Tensor) -> Tensor:
        logits = scores if scores.shape[1] > 1 else torch.cat([0 * scores, scores], 1)
        return logits.logsumexp(1, keepdim=True) - (scores * y).sum(1, keepdim=True)

    def mean(self, scores: Tensor) -> Tensor:
        return scores.softmax(1) if scores.shape[1] > 1 else scores.sigmoid()

    def best_constant(self, y: Tensor, w: Tensor) -> Tensor:
        shares = (w @ y + 0.5) / (w.sum() + 1)
        return shares.log() if y.shape[1] > 1 else shares.logit()

    def curvature(self, mean: Tensor) -> Tensor:
        return (mean * (1 - mean)).mean(1)

    def hessian_product(self, mean: Tensor, change: Tensor) -> Tensor:
        return mean * (change - (mean * change).sum(1, keepdim=True))

    def pooled(self, sums: Tensor) -> Tensor:
        return sums.sum(0, keepdim=True)
