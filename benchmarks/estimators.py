"""The parts of `make accuracy` that race the estimators against their peers, on one thread.

Each fit of a table runs in a new process, so that its peak memory is its own.
"""

import argparse
import multiprocessing
import tempfile
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.stats import gmean
from sklearn.datasets import make_friedman1
from sklearn.ensemble import HistGradientBoostingClassifier, HistGradientBoostingRegressor
from sklearn.feature_extraction.text import TfidfVectorizer
from sklearn.metrics import log_loss, root_mean_squared_error
from sklearn.pipeline import make_pipeline, make_union
from sklearn.svm import LinearSVC

import hdtorch as hd
from benchmarks import data
from benchmarks.growth import resident
from benchmarks.printing import row
from benchmarks.timing import threads, timed
from hdtorch.sklearn import HDClassifier, HDRegressor

_MOST_LEVELS = 255  # Of a category that scikit-learn's trees take.
Prepare = Callable[[pd.DataFrame], pd.DataFrame]


class Result(NamedTuple):
    error: float  # Log loss for classes, and else RMSE.
    fit: float  # In seconds.
    predict: float
    peak: float  # In GB.
    size: float  # Of our saved file, in MB.


def _strings(x: pd.DataFrame) -> list[Any]:
    return [name for name in x if not pd.api.types.is_numeric_dtype(x[name])]


def ours(x: pd.DataFrame, has_classes: bool) -> tuple[Any, Prepare]:
    return (HDClassifier if has_classes else HDRegressor)(random_state=0), lambda rows: rows


def catboost(x: pd.DataFrame, has_classes: bool) -> tuple[Any, Prepare]:
    from catboost import CatBoostClassifier, CatBoostRegressor

    strings = _strings(x)
    model = (CatBoostClassifier if has_classes else CatBoostRegressor)(
        cat_features=[x.columns.get_loc(name) for name in strings],
        thread_count=1,
        verbose=False,
        allow_writing_files=False,
    )
    return model, lambda rows: rows.fillna(dict.fromkeys(strings, "missing"))


def trees(x: pd.DataFrame, has_classes: bool) -> tuple[Any, Prepare]:
    """Strings become categories, or their ranks where they are too many for that."""
    dtypes = {name: pd.CategoricalDtype(sorted(x[name].dropna().unique())) for name in _strings(x)}

    def prepare(rows: pd.DataFrame) -> pd.DataFrame:
        rows = rows.copy()
        for name, dtype in dtypes.items():
            column = rows[name].where(rows[name].isin(dtype.categories)).astype(dtype)
            rows[name] = column if len(dtype.categories) <= _MOST_LEVELS else column.cat.codes
        return rows.rename(columns=str)

    kind = HistGradientBoostingClassifier if has_classes else HistGradientBoostingRegressor
    return kind(random_state=0), prepare


def _table(name: str) -> list[Any]:
    return [*data.table(name), name in data.CLASS_TABLES]


def _friedman(rows: int, has_classes: bool) -> list[Any]:
    """Ten columns, of which five count. The classes are the upper and the lower half."""
    x, y = make_friedman1(rows + 20_000, 10, noise=1, random_state=0)
    x, y = pd.DataFrame(x), y > np.median(y) if has_classes else y
    return [x[:rows], x[rows:], y[:rows], y[rows:], has_classes]


def _measured(make: Any, load: Callable[[], list[Any]]) -> Result:
    """Preparing a table for a peer is not timed."""
    x, x_test, y, y_test, has_classes = load()
    model, prepare = make(x, has_classes)
    x, x_test, size = prepare(x), prepare(x_test), np.nan
    hd.show_progress(False)
    with threads(1), tempfile.TemporaryDirectory() as folder:
        seconds = timed(lambda: model.fit(x, y))[0]
        predict = min(timed(lambda: model.predict(x_test))[0] for _ in range(5))
        if has_classes:
            error = log_loss(y_test, model.predict_proba(x_test))
        else:
            error = root_mean_squared_error(y_test, model.predict(x_test))
        if make is ours:
            model.save(file := Path(folder, "model.safetensors"))
            size = file.stat().st_size / 1e6
    return Result(error, seconds, predict, resident("VmHWM"), size)


def measure(make: Any, load: Callable[[], list[Any]]) -> Result:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_measured, make, load).result()


def _errors(*results: Result) -> list[str]:
    return [f"{r.error:,.{3 if r.error < 10 else 1 if r.error < 1000 else 0}f}" for r in results]


def tables(args: argparse.Namespace) -> None:
    errors = "Error", "CatBoost's", "Trees'", "Over CatBoost's"
    times = "Fit, s", "CatBoost's", "Trees'", "Over CatBoost's"
    row("Table", "Rows", *errors, *times, "Predict, over trees'", "GB", "MB", header=True)
    ratios = []
    for name in args.tables:
        rows = len(data.table(name)[0])
        a, b, c = (measure(make, partial(_table, name)) for make in (ours, catboost, trees))
        ratios.append([a.error / b.error, a.fit / b.fit, a.predict / c.predict])
        (error, fit, predict), seconds = ratios[-1], [f"{r.fit:.1f}" for r in (a, b, c)]
        rest = f"{fit:.2f}", f"{predict:.1f}", f"{a.peak:.1f}", f"{a.size:.1f}"
        row(name, f"{rows:,}", *_errors(a, b, c), error, *seconds, *rest)
    error, fit, predict = gmean(ratios)
    row("Geometric mean", *[""] * 4, error, *[""] * 3, f"{fit:.2f}", f"{predict:.1f}", "", "")


def sizes(args: argparse.Namespace) -> None:
    row("Target", "Rows", "Error", "CatBoost's", "Fit, s", "CatBoost's", "GB", header=True)
    for name, has_classes in (("a number", False), ("two classes", True)):
        for rows in args.rows:
            a, b = (measure(m, partial(_friedman, rows, has_classes)) for m in (ours, catboost))
            row(name, f"{rows:,}", *_errors(a, b), f"{a.fit:.1f}", f"{b.fit:.1f}", f"{a.peak:.1f}")


def texts(args: argparse.Namespace) -> None:
    row("Texts", "Accuracy", "`LinearSVC`'s", "Fit, s", "`LinearSVC`'s", header=True)
    for name in data.TEXTS:
        train, test = data.texts(name, "train"), data.texts(name, "test")
        words = TfidfVectorizer(sublinear_tf=True, ngram_range=(1, 2))
        letters = TfidfVectorizer(sublinear_tf=True, analyzer="char_wb", ngram_range=(2, 5))
        peer = make_pipeline(make_union(words, letters), LinearSVC(C=0.5, random_state=0))
        models = HDClassifier(random_state=0), peer
        with threads(1):
            rounds = [[timed(partial(m.fit, *train))[0] for m in models] for _ in range(3)]
        scores = [f"{model.score(*test):.1%}" for model in models]
        row(name, *scores, *(f"{seconds:.1f}" for seconds in np.min(rounds, 0)))
