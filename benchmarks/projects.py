"""The parts of `make accuracy` on rows that come in order, and on rare classes."""

import argparse

import numpy as np
import pandas as pd
from sklearn.compose import make_column_selector, make_column_transformer
from sklearn.impute import SimpleImputer
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import roc_auc_score, root_mean_squared_error
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler

from benchmarks import data
from benchmarks.estimators import catboost, ours
from benchmarks.printing import row
from hdtorch.sklearn import HDRegressor

_ROWS, _POSITIVES = 2500, 25


def later_rows(args: argparse.Namespace) -> None:
    """Fits the first three quarters of bike-hour, and predicts the last."""
    x, x_test, y, y_test = data.table("bike-hour")
    x, y = pd.concat([x, x_test]).sort_index(), pd.concat([y, y_test]).sort_index()
    count = len(x) * 3 // 4
    row("Fit", "90% intervals cover", "Their median width", "RMSE", header=True)
    for name, times in ("As it is", None), ("With `times`", pd.to_datetime(x.dteday[:count])):
        model = HDRegressor(random_state=0).fit(x[:count], y[:count], times=times)
        lower, upper = model.predict_interval(x[count:], 0.9)
        error = root_mean_squared_error(y[count:], model.predict(x[count:]))
        covered = y[count:].between(lower, upper).mean()
        row(name, f"{covered:.1%}", f"{np.median(upper - lower):.0f}", f"{error:.1f}")


def _logistic(x: pd.DataFrame, has_classes: bool) -> tuple[object, object]:
    numbers = make_pipeline(SimpleImputer(), StandardScaler())
    columns = make_column_transformer(
        (numbers, make_column_selector(dtype_include="number")),
        remainder=OneHotEncoder(handle_unknown="ignore"),
    )
    return make_pipeline(columns, LogisticRegression(max_iter=1000)), lambda t: t.rename(
        columns=str
    )


def rare_classes(args: argparse.Namespace) -> None:
    """The mean AUC on the test rows, for the rarer class, or for the vowels of letter."""
    row("Table", "AUC", "CatBoost's", "Logistic regression's", header=True)
    for name in ("adult", "telco-churn", "letter"):
        x, x_test, y, y_test = data.table(name)
        rare = [*"AEIOU"] if name == "letter" else [y.value_counts().idxmin()]
        y, y_test, areas = y.isin(rare).to_numpy(), y_test.isin(rare), []
        for rng in map(np.random.default_rng, range(100, 100 + args.seeds)):
            sizes = (y, _POSITIVES), (~y, _ROWS - _POSITIVES)
            drawn = [rng.choice(mask.nonzero()[0], size, replace=False) for mask, size in sizes]
            rows = rng.permutation(np.concatenate(drawn))
            for model, prepare in (make(x, True) for make in (ours, catboost, _logistic)):
                chances = model.fit(prepare(x.iloc[rows]), y[rows]).predict_proba(prepare(x_test))
                areas.append(roc_auc_score(y_test, chances[:, 1]))
        row(name, *(f"{area:.3f}" for area in np.reshape(areas, (-1, 3)).mean(0)))
