"""Answers the column reader's questions about a text, by ridge fits on its trigrams."""

import numpy as np
import pandas as pd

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
        rows, errors, plain = self._errors(True, 0.1, 1, 10)
        return self._is_clearly_less(rows, errors, plain)

    def needs_case(self) -> bool:
        if all(prepare(value, False) == fold(value) for value in thinned(self.cells.values)):
            return False
        rows, errors, _ = self._errors(True, 1)
        return self._is_clearly_less(rows, self._errors(False, 1)[1], errors)

    def _errors(self, folded: bool, *alphas: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Some rows; their squared errors with their text left out; and those of the mean."""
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
        guesses = model.loo_predictions.numpy().reshape(means.shape)[which], np.average(y, 0, w)
        return rows, *(np.square(y - guess).sum(1) for guess in guesses)  # type: ignore[return-value]

    def _is_clearly_less(self, rows: np.ndarray, errors: np.ndarray, others: np.ndarray) -> bool:
        """By three standard errors, and by enough to matter."""
        w, gains = self.weights[rows], others - errors
        gain = np.average(gains, weights=w)
        error = np.sqrt(np.average((gains - gain) ** 2, weights=w) / w.sum())
        return bool(gain > max(3 * error, 0.02 * np.average(others, weights=w)))
