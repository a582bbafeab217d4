import copy
from typing import Any, cast

import numpy as np
import pandas as pd
import torch
from sklearn.base import ClassifierMixin
from sklearn.utils import assert_all_finite, check_consistent_length, column_or_1d
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_is_fitted
from torch import Tensor, nn

from hdtorch.classification.ridge import RidgeClassifier
from hdtorch.encoders.ngram import NGramEncoder
from hdtorch.sklearn.base import Estimator, require_targets, weights
from hdtorch.tuning import supervised


def _texts(X: Any) -> list[str] | None:
    """X as strings, if it is one axis of them. A missing text is an empty one."""
    if not (isinstance(X, list | tuple) or getattr(X, "ndim", 0) == 1):
        return None
    texts = []
    for item in X:
        if not isinstance(item, str) and pd.isna(item) is not True:
            return None
        texts.append(item if isinstance(item, str) else "")
    return texts


def _tokens(texts: list[str]) -> Tensor:
    return NGramEncoder(supervised.CODE_POINTS, 1, 1, seed=0).tokenize(texts)


class HDClassifier(ClassifierMixin, Estimator):
    """A closed-form classifier of tables or texts that tunes itself, with calibrated probabilities.

    Args:
        dim: The total dimension. By default it follows from the number of rows.
        random_state: Makes the fit repeatable.

    Attributes:
        classes_: The labels, in the order of the scores.
        module_: The fitted network, scaling included. It maps what `to_tensor` makes to scores.

    >>> texts, labels = ["the cat sat", "der Hund lief", "the dog sat"], ["en", "de", "en"]
    >>> HDClassifier(random_state=0).fit(texts, labels).predict(["the cat"]).tolist()
    ['en']
    """

    module_: nn.Sequential

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> "HDClassifier":
        """Tunes and fits on an array, a DataFrame, or a list of texts."""
        require_targets(y, self)
        y = column_or_1d(y, warn=True)
        assert_all_finite(y, input_name="y")
        check_classification_targets(y)
        classes, labels = np.unique(y, return_inverse=True)
        settings = len(classes), self._dim(), self._generator()
        if texts := _texts(X):
            check_consistent_length(texts, y)
            w = torch.tensor(weights(sample_weight, len(y)))
            kept = slice(None) if w.all() else w > 0
            rows = _tokens(texts)[kept], torch.tensor(labels)[kept], w[kept]
            self._adopt(supervised.text_classifier(*rows, *settings), None)
        else:
            table, x, targets, w = self._distinct_rows(X, labels, sample_weight)
            self._adopt(supervised.classifier(x, targets.long(), w, table.levels, *settings), table)
        self.classes_ = classes
        return self

    def to_tensor(self, X: Any) -> Tensor:
        """The numeric tensor that `module_` takes: a table's numbers, or the texts' code points."""
        check_is_fitted(self)
        if self._table is not None:
            return super().to_tensor(X)
        if (texts := _texts(X)) is None:
            raise ValueError("X must be a list of texts, as in fit")
        return _tokens(texts)

    def decision_function(self, X: Any) -> np.ndarray:
        """The scores [n, C]; with two classes [n], positive for the second."""
        rows, model = self._scaled(X)
        return model(rows).numpy()

    def predict(self, X: Any) -> np.ndarray:
        """The most probable labels."""
        rows, model = self._scaled(X)
        return self.classes_[model.predict(rows).numpy()]

    def predict_proba(self, X: Any) -> np.ndarray:
        """The probabilities [n, C]."""
        rows, model = self._scaled(X)
        return model.predict_proba(rows).numpy()

    def binarize(self, X: Any = None, y: Any = None, epochs: int = 20) -> "HDClassifier":
        """A copy with one bit for each weight, fine-tuned through the sign if X is given."""
        check_is_fitted(self)
        rows = None if X is None else self._scaled(X)[0]
        if y is not None:
            y = column_or_1d(y)
            if not np.isin(y, self.classes_).all():
                raise ValueError("y holds a label that the estimator was not fitted on")
            y = np.searchsorted(self.classes_, y)
        clone = copy.copy(self)
        small = cast(RidgeClassifier, self.module_[1]).binarize(x=rows, y=y, epochs=epochs)
        clone.module_ = nn.Sequential(copy.deepcopy(self.module_[0]), small).eval()
        return clone

    def _scaled(self, X: Any) -> tuple[Tensor, RidgeClassifier]:
        x = self.to_tensor(X)
        return self.module_[0](x), cast(RidgeClassifier, self.module_[1])
