"""Whole fits and predictions against their peers, at D = 10,240."""

import math
from collections.abc import Iterator

import numpy as np
import torch
import torchhd
from KDEpy import FFTKDE
from sklearn.datasets import make_friedman1
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.neighbors import KernelDensity
from torch import Tensor

import hdtorch as hd
from benchmarks import data
from benchmarks.kernel_races import D, Race, torchhd_records


def isolet() -> Iterator[Race]:
    try:
        x, y, x_test, y_test = map(torch.tensor, data.isolet())
    except data.Missing as missing:
        print(f"leaving out ISOLET: {missing}")
        return
    x, x_test, y, y_test = x.float(), x_test.float(), y.long() - y.min(), y_test.long() - y.min()

    def ours() -> float:
        encoder = hd.RecordEncoder(hd.IntervalEncoder(-1, 1, 2.0, D, seed=0), 617, seed=0)
        model = hd.IterativeClassifier(encoder, epochs=1).fit(x, y)
        return float((model.predict(x_test) == y_test).float().mean())

    def peer() -> float:
        encode, model = torchhd_records(100, -1, 1), torchhd.models.Centroid(D, 26)
        for row, label in zip(
            x.split(1), y.split(1)
        ):  # One row is its best batch; see the records.
            model.add(encode(row), label)
        model.normalize()
        labels = torch.cat([model(encode(row), dot=True).argmax(1) for row in x_test.split(1)])
        return float((labels == y_test).float().mean())

    def as_accurate(a: float, b: float) -> bool:
        print(f"ISOLET accuracy: ours {a:.1%}, Torchhd {b:.1%}")
        return a >= b

    yield Race(
        "Fit and predict on ISOLET",
        "Torchhd's records and centroids",
        ours,
        {"pipeline": peer},
        as_accurate,
    )


def densities() -> Iterator[Race]:
    def alike(ours: Tensor, theirs: np.ndarray) -> bool:
        return bool(np.abs(ours.numpy() - theirs).mean() < 0.15 * theirs.mean())

    rng = np.random.default_rng(0)
    x, grid = rng.beta(8, 8, 10**6), np.linspace(0, 1, 1024)
    line = hd.IntervalEncoder(0, 1, 0.1, D, seed=0)
    peers = {"FFTKDE": lambda: FFTKDE("tri", 0.1 / math.sqrt(6)).fit(x).evaluate(grid)}
    yield Race(
        "Density of 10⁶ points in 1-D, at 1,024",
        "KDEpy `FFTKDE`",
        lambda: hd.Density(line).fit(x)(grid),
        peers,
        alike,
        False,
    )

    points, queries = rng.beta(8, 8, (10**5, 2)), rng.beta(8, 8, (10**4, 2))
    plane = hd.ProductEncoder([line, hd.IntervalEncoder(0, 1, 0.1, D, seed=1)])

    def tree(rtol: float) -> np.ndarray:
        # The compact kernel of our variance, and a tolerance as loose as our noise.
        kde = KernelDensity(kernel="epanechnikov", bandwidth=0.1, rtol=rtol).fit(points)
        return np.exp(kde.score_samples(queries))

    yield Race(
        "Density of 10⁵ points in 2-D, at 10⁴",
        "scikit-learn `KernelDensity`",
        lambda: hd.Density(plane).fit(points)(queries),
        {"tree": lambda: tree(0.05)},
        alike,
        False,
    )


def one_row() -> Iterator[Race]:
    x, y = make_friedman1(2000, 8, random_state=0)
    encoder = hd.ProductEncoder(hd.IntervalEncoder(0, 1, 8.0, D, seed=j) for j in range(8))
    script = torch.jit.freeze(torch.jit.script(hd.RidgeRegressor(encoder, 0.01).fit(x, y).eval()))
    trees, row = HistGradientBoostingRegressor().fit(x, y), torch.tensor(x[:1])
    yield Race(
        "Prediction for one row, scripted and frozen",
        "`HistGradientBoostingRegressor`",
        lambda: script(row),
        {"trees": lambda: trees.predict(x[:1])},
        lambda a, b: abs(a.item() - b.item()) < 0.2 * y.std(),
    )
