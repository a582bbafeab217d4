import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from sklearn.base import DensityMixin
from sklearn.utils import check_random_state
from sklearn.utils.validation import check_is_fitted

from hdtorch.sklearn.base import Estimator
from hdtorch.sklearn.table import Table
from hdtorch.tuning import density


class HDDensity(DensityMixin, Estimator):
    """A density estimate that picks its own length scales, for tables of a few columns.

    Args:
        bounds: What is known of the support: one (low, high) for all numeric columns, a list with
            one for each column, or a mapping from names or positions. None leaves an end open.
        dim: D, by default 65,536.
        random_state: Makes the fit repeatable.

    Attributes:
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
        table, x, _, w = self._distinct_rows(X, None, sample_weight, calendar=False)
        settings = self._bounds(table), self._dim() or 65_536, self._generator()
        self._adopt(density.density(x, w, table.levels, *settings), table)
        return self

    def score_samples(self, X: Any) -> np.ndarray:
        """log p(x), which is finite everywhere within the bounds."""
        x = self.to_tensor(X)
        return self.module_.log_prob(x).numpy()

    def score(self, X: Any, y: Any = None) -> float:
        """The total log-likelihood."""
        return float(self.score_samples(X).sum())

    def sample(self, n_samples: int = 1, random_state: Any = None) -> np.ndarray:
        """Draws rows in the form of `to_tensor`: categories as codes, and dates as Unix time."""
        check_is_fitted(self)
        seed = int(check_random_state(random_state).randint(2**31))
        return self.module_.sample(n_samples, torch.Generator().manual_seed(seed)).numpy()

    def _bounds(self, table: Table) -> list[tuple[float, float]]:
        count, given = len(table.kinds), self.bounds
        if isinstance(given, Mapping):
            names = table.names or []
            if unknown := [key for key in given if key not in names and key not in range(count)]:
                raise ValueError(f"bounds names the columns {unknown}, which X lacks")
            given = [given.get(names[j] if names else j, given.get(j)) for j in range(count)]
        elif given is None or (all(np.ndim(end) == 0 for end in given) and len(given) == 2):
            given = [given] * count
        if len(given) != count or any(
            pair is not None and np.shape(pair) != (2,) for pair in given
        ):
            raise ValueError(f"bounds must be one (low, high), or one for each of {count} columns")
        pairs = [
            (None, None) if pair is None or levels else pair
            for pair, levels in zip(given, table.levels)
        ]
        return [
            (-math.inf if a is None else float(a), math.inf if b is None else float(b))
            for a, b in pairs
        ]
