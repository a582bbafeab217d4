from typing import Any

import numpy as np
import torch
from sklearn.base import RegressorMixin
from sklearn.utils import check_array, column_or_1d
from torch import Tensor, nn
from torch.distributions import Distribution

from hdtorch.sklearn.base import Estimator, require_targets
from hdtorch.tuning import supervised


class HDRegressor(RegressorMixin, Estimator):
    """Ridge regression on an encoding that it tunes itself, with calibrated uncertainty.

    Args:
        dim: The total dimension. By default it follows from the number of rows.
        random_state: Makes the fit repeatable.

    Attributes:
        module_: The fitted network, scaling included. It takes what `to_tensor` makes.

    >>> x = np.linspace(0, 3, 100)[:, None]
    >>> HDRegressor(random_state=0).fit(x, x[:, 0] ** 2).predict([[2.0]]).round(1)
    array([4.])
    """

    module_: nn.Sequential

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> "HDRegressor":
        """Tunes and fits on an array or a DataFrame."""
        require_targets(y, self)
        y = column_or_1d(
            check_array(y, ensure_2d=False, dtype=np.float64, input_name="y"), warn=True
        )
        table, x, targets, w = self._distinct_rows(X, y, sample_weight)
        module, self._noise = supervised.regressor(
            x, targets, w, table.levels, self._dim(), self._generator()
        )
        self._adopt(module, table)
        return self

    def predict(self, X: Any, return_std: bool = False) -> Any:
        """The predictions, and with `return_std` their standard deviations too."""
        if return_std:
            p = self.predict_distribution(X)
            return p.mean.numpy(), p.stddev.numpy()
        return self._evaluate(X)[1].numpy()

    def predict_distribution(self, X: Any) -> Distribution:
        """p(y | x), with mean, mode, stddev, log_prob, cdf, icdf and sample."""
        evaluated = self._evaluate(X)
        return self._noise.distribution(*evaluated)

    def predict_interval(self, X: Any, coverage: float = 0.95) -> tuple[np.ndarray, np.ndarray]:
        """The conformal interval, as (lower, upper)."""
        if not 0 < coverage < 1:
            raise ValueError(f"coverage must lie between 0 and 1, got {coverage}")
        z, prediction = self._evaluate(X)
        radius = self._noise.radius(z, prediction, coverage)
        return (prediction - radius).numpy(), (prediction + radius).numpy()

    @torch.no_grad()
    def _evaluate(self, X: Any) -> tuple[Tensor, Tensor]:
        x = self.to_tensor(X)
        z = self.module_[0](x)
        return z, self.module_[1](z)
