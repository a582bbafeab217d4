import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import torch
from sklearn.base import DensityMixin
from sklearn.utils import check_random_state
from sklearn.utils.validation import check_is_fitted
from torch import Tensor

from hdtorch.sklearn.base import Estimator
from hdtorch.tables import samples
from hdtorch.tables.cells import is_number
from hdtorch.tables.date import Date
from hdtorch.tables.duration import Duration
from hdtorch.tables.repeats import Scale
from hdtorch.tables.table import Table
from hdtorch.tuning import density


class HDDensity(DensityMixin, Estimator):
    """A density estimate that picks its own length scales, for tables of a few columns.

    Args:
        bounds: What is known of the support: one (low, high) for all numeric columns, a list with
            one for each column, or a mapping from names or positions. None leaves an end open.
        dim: D, by default 65,536.
        random_state: Makes the fit repeatable.

    Attributes:
        columns_: How each column was read.
        module_: The fitted network. It maps `to_tensor`'s rows to densities, and has `log_prob`.

    >>> x = np.linspace(0, 2, 500)[:, None]
    >>> np.exp(HDDensity(bounds=(0, 2), random_state=0).fit(x).score_samples([[0.0]])).round(1)
    array([0.5])
    """

    module_: density.TableDensity

    def __init__(
        self, bounds: Any = None, dim: int | None = None, random_state: Any = None
    ) -> None:
        super().__init__(dim, random_state)
        self.bounds = bounds

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> "HDDensity":
        """Tunes and fits on an array or a DataFrame; y is ignored."""
        training, zeros = self._training(X, None, Scale.CODES, sample_weight)
        settings = self._bounds(training.table), self._dim() or 65_536, self._generator()
        self._adopt(density.density(training.observations(zeros[:, 0]), *settings), training.table)
        return self

    def to_tensor(self, X: Any) -> Tensor:
        """The numeric tensor that `module_` takes. X may also be an array as `sample` gives."""
        check_is_fitted(self)
        assert self._table is not None
        frame, labelled = self._frame(X, 0)
        if not labelled and (x := samples.decoded(self._table, frame)) is not None:
            return torch.from_numpy(x)
        return self._table.to_tensor(frame, labelled, type(self).__name__)

    def score_samples(self, X: Any) -> np.ndarray:
        """log p(x), which is finite everywhere within the bounds."""
        x = self.to_tensor(X)
        return self.module_.log_prob(x).numpy()

    def score(self, X: Any, y: Any = None) -> float:
        """The total log-likelihood."""
        return float(self.score_samples(X).sum())

    def sample(
        self, n_samples: int = 1, random_state: Any = None, *, as_frame: bool = False
    ) -> Any:
        """Draws rows in the form of `to_tensor`, with categories as codes and times as seconds; or
        with `as_frame`, as a pandas DataFrame with the labels and types of training."""
        check_is_fitted(self)
        assert self._table is not None
        seed = int(check_random_state(random_state).randint(2**31))
        generator = torch.Generator().manual_seed(seed)
        x = samples.draw(
            self._table, lambda n: self.module_.sample(n, generator).numpy(), n_samples
        )
        return self._table.to_frame(x) if as_frame else x

    def _bounds(self, table: Table) -> list[tuple[float, float]]:
        labels, count, given = table.labels, len(table.columns), self.bounds
        if isinstance(given, Mapping):
            if unknown := [key for key in given if key not in labels and key not in range(count)]:
                raise ValueError(f"bounds names the columns {unknown}, which X lacks")
            places = {labels.index(key) if key in labels else key: given[key] for key in given}
            given = [places.get(j) for j in range(count)]
        elif given is None or (all(np.ndim(end) == 0 for end in given) and len(given) == 2):
            given = [given] * count
        if len(given) != count or any(
            pair is not None and np.shape(pair) != (2,) for pair in given
        ):
            raise ValueError(f"bounds must be one (low, high), or one for each of {count} columns")
        bounds = []
        for pair, column in zip(given, table.columns):
            ends = [-math.inf, math.inf]
            for i, end in enumerate(() if pair is None or any(column.levels) else pair):
                if isinstance(column, Date | Duration) and end is not None and not is_number(end):
                    end = column.convert(pd.Series([end])).item()
                ends[i] = ends[i] if end is None else float(end)
            bounds.append((ends[0], ends[1]))
        return bounds
