"""Answers the column reader's questions about a text, by ridge fits on its trigrams."""

import numpy as np
import pandas as pd
import torch

from hdtorch.auto.tuning.selection import least_error
from hdtorch.encoders.ngram import CODE_POINTS, NGramEncoder
from hdtorch.models.regression.ridge import RidgeRegressor
from hdtorch.sklearn.tables.cells import Cells, fold
from hdtorch.sklearn.tables.text import prepare, thinned, tokens

_DIM = 4096  # Four components for each of the 1,000 texts that are fitted.


class RidgeProbe:
    """A `TextProbe` that compares leave-one-out errors."""

    def __init__(self, cells: Cells, targets: np.ndarray, weights: np.ndarray) -> None:
        self.cells, self.targets, self.weights = cells, targets, weights

    def finds_signal(self) -> bool:
        w, y, predictions = self._leave_one_out(folded=True, alphas=[0.1, 1, 10])
        return _is_clearly_better(predictions, np.average(y, 0, w), y, w)

    def needs_case(self) -> bool:
        if all(prepare(value, False) == fold(value) for value in thinned(self.cells.values)):
            return False
        w, y, without_case = self._leave_one_out(folded=True, alphas=[1])
        _, _, with_case = self._leave_one_out(folded=False, alphas=[1])
        return _is_clearly_better(with_case, without_case, y, w)

    def _leave_one_out(self, folded: bool, alphas: list[float]) -> tuple[np.ndarray, ...]:
        """The weights, targets and predictions of a sample of rows, each with its text left out."""
        names = np.array([fold(value) for value in self.cells.values], dtype=object)
        chosen = np.append(pd.Index(names).isin(thinned(sorted(set(names)))), False)
        rows = chosen[self.cells.places].nonzero()[0]
        texts = [prepare(self.cells.values[i], folded)[:1000] for i in self.cells.places[rows]]
        which, distinct = pd.factorize(np.array(texts, dtype=object), sort=True)
        w, y = self.weights[rows], self.targets[rows]
        totals = np.bincount(which, w)
        means = np.stack([np.bincount(which, w * target) / totals for target in y.T], 1)
        model = RidgeRegressor(NGramEncoder(CODE_POINTS, 3, _DIM, seed=0), alphas)
        model.fit(tokens(list(distinct)), means, sample_weight=totals / totals.mean())
        assert model.loo_predictions is not None
        return w, y, model.loo_predictions.numpy().reshape(means.shape)[which]


def _is_clearly_better(new: np.ndarray, old: np.ndarray, y: np.ndarray, w: np.ndarray) -> bool:
    """Whether the squared error falls by three standard errors, and by 2% (a judgement)."""
    errors = [torch.from_numpy(np.square(y - guesses).sum(1)) for guesses in (old, new)]
    shares = torch.from_numpy(w / w.sum())
    is_enough = shares @ errors[1] < 0.98 * (shares @ errors[0])
    return bool(is_enough) and least_error(errors, shares, w.sum(), margin=3) == 1
