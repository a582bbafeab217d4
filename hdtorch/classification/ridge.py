from typing import Any

import torch
from torch import Tensor

from hdtorch._state import Roles
from hdtorch.classification.base import OnlineClassifier, signed_targets
from hdtorch.layers.model import Sample
from hdtorch.solvers.model import RidgeModel

_PAPER_SCALE = 3.0  # β of the quadratic stand-in for the logistic loss, γ (z − β y)².


class RidgeClassifier(RidgeModel, OnlineClassifier):
    """The closed-form quadratic-logistic model: ridge on targets of ±1, a class against the rest.

    `predict_proba` is the sigmoid, or softmax, of the scores times `scale_`. That scale maximises
    the likelihood of the leave-one-out scores. The arguments are those of `RidgeRegressor`.

    >>> import hdtorch as hd
    >>> x = torch.linspace(0, 1, 50)
    >>> model = RidgeClassifier(hd.IntervalEncoder(0, 1, 0.2, 2000, seed=0)).fit(x, x > 0.5)
    >>> model.predict([0.1, 0.9])
    tensor([0, 1])
    """

    _roles = Roles(exact=("classes_",), learned=("classes_", "scale_"))
    scale_: Tensor

    @torch.jit.export
    def predict_proba(self, x: Tensor) -> Tensor:
        """[n, C], in the order of `classes_`."""
        rows, shape = self._rows(x)
        logits = self._by_class(self._scores(rows)) * self.scale_
        return logits.softmax(1).to(self._like.dtype).reshape(shape + [logits.shape[1]])

    def _fit(
        self,
        x: Any,
        y: Any,
        sample_weight: Any,
        declared: Any,
        group: Any,
        resume: bool,
        repeats: Tensor | None = None,
    ) -> "RidgeClassifier":
        x, y, w = self._shard(x, y, sample_weight, group, resume)
        classes = self._classes(y, declared, resume, group)
        if resume and self._fitted and len(classes) != len(self.classes_):
            raise ValueError("y holds a new class; pass all classes to the first partial_fit")
        sample = Sample(x, signed_targets(y, classes), w)
        solved = self._solve(sample, (), resume, group, repeats)
        scale = w.new_tensor(_PAPER_SCALE)
        if (loo := solved[0].loo) is not None:
            logits = torch.cat([-loo, loo], 1) / 2 if len(classes) == 2 else loo
            scale = best_scale(logits.detach(), torch.searchsorted(classes, y), w, repeats)
        mean = self._mean_so_far(sample, resume, group)
        shape = () if len(classes) == 2 else (len(classes),)
        self._finish(solved, mean, shape, classes_=classes, scale_=scale)
        return self


def best_scale(logits: Tensor, labels: Tensor, w: Tensor, repeats: Tensor | None) -> Tensor:
    """The factor on the logits with the least cross-entropy, by bisection on its slope.

    One observation's worth of label smoothing keeps it finite where no row is misclassified.
    """
    scored = logits.isfinite().all(1) & (w > 0)
    logits, labels, w = logits[scored], labels[scored], w[scored]
    count = len(w) if repeats is None else float(repeats[scored].sum())
    target = logits.gather(1, labels[:, None])[:, 0].lerp(logits.mean(1), 1 / (count + 2))
    low, high = w.new_tensor(-4.0), w.new_tensor(6.0)
    for _ in range(20):
        middle = (low + high) / 2
        slope = w @ (((logits * middle.exp()).softmax(1) * logits).sum(1) - target)
        low, high = (low, middle) if slope > 0 else (middle, high)
    return low.exp()
