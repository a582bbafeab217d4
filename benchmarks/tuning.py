"""The part of `make accuracy` that sets ridge on `hd.tune`'s encoder against `HDRegressor`."""

import argparse
import itertools
from collections.abc import Iterable

import numpy as np
import pandas as pd
from scipy.stats import gmean
from sklearn import datasets
from sklearn.metrics import root_mean_squared_error
from sklearn.model_selection import KFold

import hdtorch as hd
from benchmarks import data
from benchmarks.printing import row
from hdtorch.sklearn import HDRegressor

Split = tuple[np.ndarray, ...]  # x_train, y_train, x_test, y_test
_MOST_ROWS = 4000  # Of a table's training rows. Plain ridge leaves out each of them in turn.


def tuned(args: argparse.Namespace) -> None:
    standard = {}
    for name in args.sets:
        count = args.large_splits if name in ("kin8nm", "power") else args.splits
        standard[name] = itertools.islice(data.uci_splits(name), count)
    _compare(standard)
    others = {name: [_numeric(name)] for name in args.tables if name not in data.CLASS_TABLES}
    others["diabetes"] = _folds(*datasets.load_diabetes(return_X_y=True))
    others["Friedman 1"] = _folds(*datasets.make_friedman1(1000, 10, noise=1, random_state=0))
    _compare(others)


def _compare(sets: dict[str, Iterable[Split]]) -> None:
    ratios = []
    row("Set", "Splits", "`HDRegressor`", "`tune`", "Ratio", "Bits only", "Ratio", header=True)
    for name, splits in sets.items():
        found = [errors(*split) for split in splits]
        estimator, plain, bits = np.mean(found, 0)
        ratios.append([plain / estimator, bits / estimator])
        cells = [f"{e:,.0f}" if e >= 1000 else f"{e:#.4g}" for e in (estimator, plain, bits)]
        row(name, len(found), *cells[:2], ratios[-1][0], cells[2], ratios[-1][1])
    plain, bits = gmean(ratios)
    row("Geometric mean", "", "", "", plain, "", bits)


def errors(x: np.ndarray, y: np.ndarray, x_test: np.ndarray, y_test: np.ndarray) -> list[float]:
    """The test RMSE of the estimator, of ridge on a tuned encoder, and of that on bits only."""
    guesses = [HDRegressor(random_state=0).fit(x, y).predict(x_test)]
    for bipolar in (False, True):
        guesses.append(hd.RidgeRegressor(hd.tune(x, y, bipolar=bipolar, seed=0)).fit(x, y)(x_test))
    return [root_mean_squared_error(y_test, guess) for guess in guesses]


def _numeric(name: str) -> Split:
    """A table as a torch user would prepare it: a flag for each category, and medians in gaps."""
    x, x_test, y, y_test = data.table(name)
    x, y = x[:_MOST_ROWS], y[:_MOST_ROWS]
    x = pd.get_dummies(x.drop(columns="dteday", errors="ignore"), dtype=float)
    x_test = pd.get_dummies(x_test, dtype=float).reindex(columns=x.columns, fill_value=0)
    parts = x.fillna(x.median()), y, x_test.fillna(x.median()), y_test
    return tuple(part.to_numpy(float) for part in parts)


def _folds(x: np.ndarray, y: np.ndarray) -> list[Split]:
    folds = KFold(5, shuffle=True, random_state=0).split(x)
    return [(x[train], y[train], x[test], y[test]) for train, test in folds]
