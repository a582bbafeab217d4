"""What the estimators share: taking in tables, weights and seeds."""

from typing import Any

import numpy as np
import torch
from sklearn.base import BaseEstimator
from sklearn.utils import check_array, check_consistent_length, check_random_state
from sklearn.utils.validation import check_is_fitted
from torch import Tensor, nn

from hdtorch._inputs import as_count
from hdtorch._limits import MAX_DIM
from hdtorch.sklearn.table import Table, as_frame


class Estimator(BaseEstimator):
    module_: nn.Module
    _table: Table | None

    def __init__(self, dim: int | None = None, random_state: Any = None) -> None:
        self.dim = dim
        self.random_state = random_state

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = tags.input_tags.string = True
        return tags

    def to_tensor(self, X: Any) -> Tensor:
        """The numeric tensor that `module_` takes."""
        check_is_fitted(self)
        assert self._table is not None
        return self._table.to_tensor(as_frame(X, self, 0), type(self).__name__)

    def _dim(self) -> int | None:
        return None if self.dim is None else as_count(self.dim, "dim", 1, MAX_DIM)

    def _generator(self) -> torch.Generator:
        return torch.Generator().manual_seed(
            int(check_random_state(self.random_state).randint(2**31))
        )

    def _distinct_rows(
        self, X: Any, y: np.ndarray | None, sample_weight: Any, calendar: bool = True
    ) -> tuple[Table, Tensor, Tensor, Tensor]:
        """The table, and its distinct rows with their targets and total weights.

        So a weight counts as that many copies, and leaving a row out leaves its copies out too.
        """
        frame = as_frame(X, self, 1)
        check_consistent_length(frame, y)
        w = weights(sample_weight, len(frame))
        table = Table(frame if w.all() else frame[w > 0], calendar)
        x = table.to_tensor(frame, type(self).__name__).numpy()
        rows = np.column_stack([x, np.zeros(len(x)) if y is None else y])[w > 0]
        rows = np.ascontiguousarray(np.where(np.isnan(rows), np.nan, rows + 0.0))
        keys = rows.view(f"V{rows.shape[1] * 8}")[:, 0]
        _, first, which = np.unique(keys, return_index=True, return_inverse=True)
        distinct = torch.from_numpy(rows[first])
        return (
            table,
            distinct[:, :-1],
            distinct[:, -1],
            torch.from_numpy(np.bincount(which, w[w > 0])),
        )

    def _adopt(self, module: nn.Module, table: Table | None) -> None:
        """Ends a fit. Nothing is set before, so a fit that fails leaves the estimator as it was."""
        self.module_, self._table = module, table
        for name in ("n_features_in_", "feature_names_in_"):
            self.__dict__.pop(name, None)
        if table is not None:
            self.n_features_in_ = len(table.kinds)
            if table.names:
                self.feature_names_in_ = np.array(table.names, dtype=object)


def weights(sample_weight: Any, count: int) -> np.ndarray:
    if sample_weight is None:
        return np.ones(count)
    w = check_array(sample_weight, ensure_2d=False, dtype=np.float64, input_name="sample_weight")
    if w.shape != (count,):
        raise ValueError(f"sample_weight must have shape ({count},), got {w.shape}")
    if (w < 0).any() or not w.any():
        raise ValueError("sample_weight must not be negative, nor every weight zero")
    return w


def require_targets(y: Any, estimator: BaseEstimator) -> None:
    if y is None:
        raise ValueError(
            f"{type(estimator).__name__} requires y to be passed, but the target y is None"
        )
