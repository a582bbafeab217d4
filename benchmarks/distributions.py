"""How far the estimators' distributions can be trusted: intervals, and densities."""

import argparse
from collections.abc import Iterator
from functools import partial
from itertools import islice

import numpy as np
from sklearn.mixture import GaussianMixture

from benchmarks import data
from benchmarks.printing import row
from benchmarks.timing import timed
from hdtorch.sklearn import HDDensity, HDRegressor

COVERAGES = 0.5, 0.8, 0.95
DENSITY_SETS = "diamonds", "ames", "power", "concrete"
_ROWS, _MOST_COMPONENTS = 2000, 10  # That a density is fitted on, and that the mixture tries.


def _splits(name: str, count: int) -> Iterator[tuple[np.ndarray, ...]]:
    if name in data.UCI:
        yield from islice(data.uci_splits(name), count)
    else:
        x, x_test, y, y_test = data.table(name)
        yield x, y.to_numpy(float), x_test, y_test.to_numpy(float)


def intervals(args: argparse.Namespace) -> None:
    """The share of test rows below and above each interval."""
    heads = (f"{c:.0%}: below, above" for c in COVERAGES)
    row("Set", "Test rows", "RMSE", "NLL", *heads, "Lower ends under 0", "Fit, s", header=True)
    for name in (*args.sets, *(t for t in args.tables if t not in data.CLASS_TABLES)):
        figures, tails, negative = [], [], []
        for x, y, x_test, y_test in _splits(name, args.splits):
            seconds, model = timed(partial(HDRegressor(random_state=0).fit, x, y))
            p = model.predict_distribution(x_test)
            error = np.sqrt(np.mean((p.mean.numpy() - y_test) ** 2))
            figures.append([error, -float(p.log_prob(y_test).mean()), seconds])
            ends = [model.predict_interval(x_test, coverage) for coverage in COVERAGES]
            tails.append([[y_test < low, y_test > high] for low, high in ends])
            negative.append(np.mean(ends[-1][0] < 0))
        (error, loss, seconds), missed = np.mean(figures, 0), np.concatenate(tails, -1)
        cells = (f"{below:.1%}, {above:.1%}" for below, above in missed.mean(-1))
        last = f"{np.mean(negative):.0%}", f"{seconds:.1f}"
        row(name, f"{missed.shape[-1]:,}", f"{error:#.4g}", loss, *cells, *last)


def numbers(name: str, rng: np.random.Generator) -> np.ndarray:
    """A set's complete numeric columns and its target, each spread over its own least step."""
    x, y, x_test, y_test = next(_splits(name, 1))
    if name not in data.UCI:
        x, x_test = (part.select_dtypes("number").to_numpy(float) for part in (x, x_test))
    found = np.column_stack([np.concatenate([x, x_test]), np.concatenate([y, y_test])])
    found = found[:, ~np.isnan(found).any(0)]
    steps = [np.diff(np.unique(column.round(9))).min() for column in found.T]
    return rng.permutation(found + steps * rng.uniform(-0.5, 0.5, found.shape))


def best_mixture(x: np.ndarray) -> GaussianMixture:
    fits = (GaussianMixture(k, random_state=0).fit(x) for k in range(1, _MOST_COMPONENTS + 1))
    return min(fits, key=lambda fit: fit.bic(x))


def densities(args: argparse.Namespace) -> None:
    """Held-out log-likelihoods of standardised columns, beside a Gaussian mixture chosen by BIC."""
    heads = "Log-likelihood", "The mixture's", "Gain", "Fit, s", "The mixture's", "Over it"
    row("Set", "Columns", *heads, header=True)
    gains = []
    for name in (name for name in DENSITY_SETS if name in (*args.sets, *args.tables)):
        x = numbers(name, np.random.default_rng(0))
        x, count = (x - x.mean(0)) / x.std(0), min(_ROWS, len(x) * 3 // 4)
        for width in (1, 2, 4, x.shape[1]):
            train, test = x[:count, :width], x[count : count + 5000, :width]
            seconds, model = timed(partial(HDDensity(random_state=0).fit, train))
            theirs, mixture = timed(partial(best_mixture, train))
            scores = model.score(test) / len(test), mixture.score(test)
            gains.append(scores[0] - scores[1])
            times = f"{seconds:.2f}", f"{theirs:.2f}", f"{seconds / theirs:.1f}"
            row(name, width, *(f"{s:.2f}" for s in (*scores, gains[-1])), *times)
    print(f"\nThe mean gain is {np.mean(gains):.2f}, and the least {min(gains):.3f}.")
