"""Rough fits without some held-out rows, which choose α and judge further terms for the kernel."""

import math
from collections.abc import Sequence
from dataclasses import replace

from torch import Tensor
from torch.nn.functional import pad

from hdtorch.auto.tuning import details, holdout
from hdtorch.auto.tuning.encoding import Encoding
from hdtorch.solvers.conjugate import Descent, Estimate
from hdtorch.solvers.losses import Squared

# Judgements that bound the time of conjugate gradients: for a fit, for each further fold, and for
# a try of the next α, which starts from a fit and need only show which way the error goes.
_TOLERANCE, _MOST_STEPS, _MOST_FOLD_STEPS, _MOST_TRY_STEPS = 2e-3, 80, 40, 4
_OUTLIER = 4.0  # The search for terms clips residuals at so many root mean squares.


class HoldoutFit:
    """A fit by conjugate gradients, on the encoding's device.

    Args:
        encoding: Of the rows.
        y: Their targets [n, k].
        held: The part of each row's weight that is held out.
        loss: To minimise.
        alpha: The penalty.
        start: The first estimate; by default the best constant.
    """

    def __init__(
        self,
        encoding: Encoding,
        y: Tensor,
        held: Tensor,
        loss: Squared,
        alpha: float,
        start: Estimate | None = None,
    ) -> None:
        self.encoding, self.y, self.held, self.alpha = encoding, y, held, alpha
        kept = (encoding.data.weights - held).clamp(min=0)
        self.descent = Descent(encoding.blocks(y, kept), loss)
        start = start or self.descent.start(
            None, loss.best_constant(self.descent.y, self.descent.w)
        )
        self.estimate = self.descent.run(start, alpha, _TOLERANCE, _MOST_STEPS)

    @property
    def error(self) -> float:
        """The mean loss of a held-out row."""
        return self._error(self.estimate)

    @property
    def scores(self) -> Tensor:
        """Of all the rows, on the CPU."""
        return self.estimate.scores.cpu()

    def search(self) -> "HoldoutFit":
        """Moves to the α of the least error, and to the nearest estimate that was tried for it."""
        known = {self.alpha: self.estimate}
        # From a fit that is still on its way, any few steps would help, whatever their α.
        steps = _MOST_TRY_STEPS if self.estimate.is_converged else _MOST_STEPS

        def at(alpha: float) -> tuple[float, Estimate]:
            if alpha not in known:
                nearest = known[min(known, key=lambda other: abs(math.log(other / alpha)))]
                known[alpha] = self.descent.run(nearest, alpha, _TOLERANCE, steps)
            return self._error(known[alpha]), known[alpha]

        self.alpha, self.estimate = holdout.search(at, self.alpha)
        return self

    def cross_validated(self, folds: Sequence[Tensor]) -> list[Tensor] | None:
        """The scores of each fold's rows, by a fit to the rest.

        Each fit starts afresh, since no estimate may have seen its fold. None if one of them does
        not converge on independent rows, as its errors would then be greater than the last fit's.
        """
        data, scores = self.encoding.data, []
        for fold in folds:
            descent = self.descent.over(self.encoding.blocks(self.y, holdout.rest(data, fold)))
            estimate = descent.run(descent.start(), self.alpha, _TOLERANCE, _MOST_FOLD_STEPS)
            if not (estimate.is_converged or data.is_dependent):
                return None
            scores.append(estimate.scores.cpu()[fold > 0])
        return scores

    def _error(self, estimate: Estimate) -> float:
        losses = self.descent.loss.values(estimate.scores, self.descent.y)
        return float(self.held @ losses.sum(1).cpu() / self.held.sum())


def with_details(trial: HoldoutFit, columns: Sequence[details.CandidateColumn]) -> HoldoutFit:
    """The ridge fit again, with terms for what its residuals show, if the held-out rows agree."""
    old, y, w = trial.encoding, trial.y, trial.descent.w.cpu()
    kept = w > 0
    residuals, w = (y - trial.scores)[kept], w[kept]
    limit = _OUTLIER * math.sqrt(w @ residuals.square().mean(1) / w.sum())
    errors = w[:, None] * residuals.clamp(-limit, limit)
    if not (terms := details.find(old.data.x[kept], columns, errors, w, old.seed)):
        return trial
    for term in terms:
        term.logs[0] += math.log(trial.alpha * old.kernel.variance)
    kernel = replace(old.kernel, components=old.kernel.components + terms)
    new = Encoding(kernel, old.data, old.seed, old.device, old.rows)
    # The old terms keep their functions and their priors, though their gains have changed.
    dilution, dim = old.kernel.variance / kernel.variance, old.encoder.dim
    vectors = trial.estimate.vectors * math.sqrt(new.encoder.dim / dim / dilution)
    start = replace(trial.estimate, vectors=pad(vectors, [0, new.encoder.dim - dim]))
    richer = HoldoutFit(new, y, trial.held, Squared(), trial.alpha * dilution, start)
    return min(trial, richer, key=lambda one: one.error)
