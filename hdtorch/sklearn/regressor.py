from typing import Any

import numpy as np
import pandas as pd
import torch
from sklearn.base import RegressorMixin
from sklearn.metrics import r2_score
from sklearn.utils import check_array
from torch import Tensor, nn
from torch.distributions import Distribution

from hdtorch.distributions.normal_mixture import NormalMixture, side_by_side
from hdtorch.sklearn.base import Estimator, as_targets, as_texts, require_targets
from hdtorch.tables.repeats import Scale
from hdtorch.tables.targets import Target
from hdtorch.tuning import supervised
from hdtorch.tuning.noise import NoiseModel


class HDRegressor(RegressorMixin, Estimator):
    """Ridge regression on an encoding that it tunes itself, with calibrated uncertainty.

    Several targets [n, k] get a model each. One target may be dates or durations.

    Args:
        dim: The total dimension. By default it follows from the number of rows.
        random_state: Makes the fit repeatable.

    Attributes:
        columns_: How each column was read.
        module_: The fitted network, scaling included. It takes what `to_tensor` makes.

    >>> x = np.linspace(0, 3, 100)[:, None]
    >>> HDRegressor(random_state=0).fit(x, x[:, 0] ** 2).predict([[2.0]]).round(1)
    array([4.])
    """

    module_: nn.Sequential | supervised.SideBySide
    _targets: list[Target]
    _noises: list[NoiseModel]

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = True
        return tags

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> "HDRegressor":
        """Tunes and fits on an array, a DataFrame, or a list of texts."""
        require_targets(y, self)
        columns = _columns(y)
        targets = [Target.learn(column) for column in columns]
        if len(targets) > 1 and any(target.is_time for target in targets):
            raise ValueError("y may hold dates or durations only if it is one column")
        numbers = np.stack([t.numbers(column) for t, column in zip(targets, columns)], 1)
        training, numbers = self._training(X, numbers, Scale.NUMBERS, sample_weight)
        networks, noises = zip(
            *(
                supervised.regressor(training.observations(one), self._dim(), self._generator())
                for one in numbers.T
            )
        )
        module = networks[0] if len(networks) == 1 else supervised.SideBySide(networks).eval()
        self._adopt(module, training.table)
        self._targets, self._noises = targets, list(noises)
        return self

    def predict(self, X: Any, return_std: bool = False) -> Any:
        """The predictions [n] or [n, k], and with `return_std` their standard deviations too."""
        if return_std:
            p = self.predict_distribution(X)
            return self._present(p.mean), self._present(p.stddev, as_spread=True)
        return self._present(_together([mean for _, mean in self._evaluate(X)]))

    def predict_distribution(self, X: Any) -> Distribution:
        """p(y | x), with mean, mode, stddev, log_prob, cdf, icdf and sample.

        Dates and durations are counted in the unit of their dtype.
        """
        evaluated = self._evaluate(X)
        parts = [noise.errors(*pair) for noise, pair in zip(self._noises, evaluated)]
        return NormalMixture(parts[0] if len(parts) == 1 else side_by_side(parts))

    def predict_interval(self, X: Any, coverage: float = 0.95) -> tuple[np.ndarray, np.ndarray]:
        """The conformal interval, as (lower, upper)."""
        if not 0 < coverage < 1:
            raise ValueError(f"coverage must lie between 0 and 1, got {coverage}")
        evaluated = self._evaluate(X)
        mean = _together([mean for _, mean in evaluated])
        radius = _together([n.radius(*pair, coverage) for n, pair in zip(self._noises, evaluated)])
        return self._present(mean - radius), self._present(mean + radius)

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """R², averaged over the targets. y is read as in `fit`."""
        means, columns = [mean.numpy() for _, mean in self._evaluate(X)], _columns(y)
        if len(columns) != len(means):
            raise ValueError(f"y has {len(columns)} columns, but training had {len(means)}")
        truth = [target.numbers(column) for target, column in zip(self._targets, columns)]
        return float(r2_score(np.stack(truth, 1), np.stack(means, 1), sample_weight=sample_weight))

    def _frame(self, X: Any, least_rows: int) -> tuple[pd.DataFrame, bool]:
        """One axis of strings is a table of one column."""
        if (texts := as_texts(X)) is None:
            return super()._frame(X, least_rows)
        return super()._frame(texts.to_frame(), least_rows)[0], texts.name is not None

    def _present(self, values: Tensor, as_spread: bool = False) -> Any:
        return self._targets[0].present(values.numpy(), as_spread)

    @torch.no_grad()
    def _evaluate(self, X: Any) -> list[tuple[Tensor, Tensor]]:
        """For each target, the scaled rows and their predictions."""
        x, module = self.to_tensor(X), self.module_
        networks = module.networks if isinstance(module, supervised.SideBySide) else [module]
        return [(z := network[0](x), network[1:](z)) for network in networks]


def _columns(y: Any) -> list[pd.Series]:
    y = as_targets(y)
    if not isinstance(y, pd.Series | pd.DataFrame | pd.Index | pd.api.extensions.ExtensionArray):
        y = y.detach().cpu().double() if isinstance(y, Tensor) else y
        y = check_array(y, ensure_2d=False, dtype=None, ensure_all_finite=False, input_name="y")
    found = [column.infer_objects() for _, column in pd.DataFrame(y).items()]
    if not found or len(found[0]) == 0:
        raise ValueError(f"y must have at least one row and one column, got shape {np.shape(y)}")
    return found


def _together(columns: list[Tensor]) -> Tensor:
    return columns[0] if len(columns) == 1 else torch.stack(columns, 1)
