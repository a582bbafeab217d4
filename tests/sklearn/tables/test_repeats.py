"""Repeats that are evidence, copies that are not, and weights that count as either."""

import itertools

import numpy as np
import pandas as pd
import pytest
import torch
from sklearn.metrics import log_loss

import hdtorch as hd
from hdtorch.models.fitting.batch import Repeated
from hdtorch.sklearn import HDClassifier, HDDensity, HDRegressor
from tests.checks import slow_except

FREQUENCIES = np.array([[0.96, 0.03, 0.01], [0.5, 0.3, 0.2], [0.1, 0.1, 0.8], [0.3, 0.7, 0.0]])


@pytest.mark.parametrize("solver", ["dual", "primal"])
def test_one_repeat_is_left_out_as_if_the_rows_were_listed(solver):
    x, y, repeats = torch.rand(12).double(), torch.randn(12).double(), torch.randint(1, 5, (12,))
    w = repeats * (0.5 + torch.rand(12).double())
    model = hd.RidgeRegressor(hd.IntervalEncoder(0, 1, 0.3, 128).double(), 0.2, solver=solver)
    merged = model.fit(x, y, sample_weight=Repeated(w, repeats.double())).loo_predictions
    x, y, w = (t.repeat_interleave(repeats) for t in (x, y, w / repeats))
    listed = model.fit(x, y, sample_weight=w).loo_predictions
    torch.testing.assert_close(merged.repeat_interleave(repeats), listed)


@pytest.mark.parametrize(
    "form", slow_except(["names", "texts"], ["names", "numbers", "two columns", "texts"])
)
@pytest.mark.parametrize("classes", [2, 3])
def test_probabilities_approach_the_observed_frequencies(form, classes):
    cells = {
        "names": np.array([["a"], ["b"], ["c"], ["d"]]),
        "numbers": np.array([[0.1], [0.5], [2.5], [2.75]]),
        "two columns": np.array([[0, 0], [0, 1], [1, 0], [1, 1]]),
        "texts": np.array(["basic", "plus", "premium", "trial"]),
    }[form]
    rng = np.random.default_rng(0)
    for count, tolerance in ((200, 0.08), (20_000, 0.01)):
        group = rng.integers(4, size=count)
        y = (rng.random((count, 1)) > FREQUENCIES.cumsum(1)[group]).sum(1).clip(max=classes - 1)
        found = HDClassifier(random_state=0).fit(cells[group], y).predict_proba(cells)
        assert np.abs(found - pd.crosstab(group, y, normalize="index").values).max() < tolerance


def test_means_and_spreads_approach_those_of_each_group():
    rng, cells = np.random.default_rng(0), np.array([["a"], ["b"], ["c"]])
    for count, tolerance in ((300, 0.1), (20_000, 0.01)):
        group = rng.integers(3, size=count)
        y = pd.Series(rng.poisson(np.array([1, 9, 4])[group]))
        model = HDRegressor(random_state=0).fit(cells[group], y)
        mean, std = model.predict(cells, return_std=True)
        np.testing.assert_allclose(mean, y.groupby(group).mean(), atol=tolerance)
        np.testing.assert_allclose(std, y.groupby(group).std(), rtol=0.25)
        low, high = model.predict_interval(cells[group], 0.9)
        assert 0.88 < np.mean((low <= y) & (y <= high)) < 0.97


@pytest.mark.parametrize("levels", slow_except([2], [1, 2, 6]))
def test_the_spread_is_right_where_predictions_hardly_vary(levels):
    """A left-out prediction betrays its own residual, which the noise model must not learn."""
    rng = np.random.default_rng(0)
    x = np.stack([rng.integers(levels, size=400), rng.random(400)], 1)
    model = HDRegressor(random_state=0).fit(x, 3 * x[:, 0] + rng.normal(size=400))
    assert np.abs(np.log(model.predict(x, return_std=True)[1])).mean() < 0.15


def test_a_density_gives_levels_their_frequencies():
    model = HDDensity(random_state=0).fit([[0], [1], [2]], sample_weight=[800, 50, 150])
    found = np.exp(model.score_samples([[0], [1], [2]]))
    np.testing.assert_allclose(found, [0.8, 0.05, 0.15], atol=0.02)


def test_a_rule_without_noise_is_learned_from_its_repeats():
    bits = np.array(list(itertools.product([0, 1], repeat=5)))
    names = np.array([[f"item {i}"] for i in range(60)])
    for x, y in ((bits, bits.sum(1) % 2), (names, np.random.default_rng(0).integers(2, size=60))):
        model = HDClassifier(random_state=0).fit(x.repeat(10, 0), y.repeat(10))
        assert model.predict_proba(x)[np.arange(len(y)), y].min() > 0.9


def test_counts_may_come_as_weights():
    x, y = [["a"], ["a"], ["b"], ["b"]], [0, 1, 0, 1]
    model = HDClassifier(random_state=0).fit(x, y, sample_weight=[920, 80, 230, 770])
    np.testing.assert_allclose(model.predict_proba(x[1:3])[:, 1], [0.08, 0.77], atol=0.01)


def noisy(kind, count, rng):
    """Inputs, and a target with noise of deviation 1."""
    x = {
        "continuous": lambda: rng.normal(size=(count, 2)),
        "rounded": lambda: rng.normal(size=(count, 1)).round(1),
        "bits": lambda: rng.integers(2, size=(count, 9)),
        "grid": lambda: np.resize(list(itertools.product(range(10), range(12))), (count, 2)) / 5,
    }[kind]()
    return x, x[:, 0] + rng.normal(size=count)


@pytest.mark.parametrize(
    "kind", slow_except(["rounded", "bits"], ["continuous", "rounded", "bits", "grid"])
)
def test_tripling_a_noisy_table_changes_nothing(kind, hasty):
    x, y = noisy(kind, 120, np.random.default_rng(0))
    for estimator, target, answer in (
        (HDRegressor, y, lambda model: model.predict_interval(x)),
        (HDClassifier, y > 0.5, lambda model: model.predict_proba(x)),
    ):
        once, thrice = (
            estimator(dim=1024, random_state=0).fit(np.tile(x, (k, 1)), np.tile(target, k))
            for k in (1, 3)
        )
        np.testing.assert_allclose(answer(thrice), answer(once), atol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["continuous", "bits"])
def test_uneven_copies_do_not_inflate_confidence(kind):
    covered = []
    for seed in (2, 1, 0):  # What one table of 150 rows covers scatters by three points.
        rng = np.random.default_rng(seed)
        (x, y), (new, truth) = noisy(kind, 150, rng), noisy(kind, 1000, rng)
        w = rng.integers(1, 8, 150)
        low, high = HDRegressor(random_state=0).fit(x, y, w).predict_interval(new, 0.9)
        covered.append((low < truth) & (truth < high))
    assert np.mean(covered) > 0.85
    p = HDClassifier(random_state=0).fit(x, y > 0.5, w).predict_proba(new)
    assert log_loss(truth > 0.5, p) < 0.72


def test_many_copies_of_a_few_continuous_rows_are_no_evidence(hasty):
    x, y = noisy("continuous", 12, np.random.default_rng(0))
    model = HDRegressor(random_state=0).fit(x, y, np.full(12, 20))
    assert model.predict(x, return_std=True)[1].min() > 0.7


def test_a_bootstrap_of_rounded_rows_is_not_learned_by_heart():
    rng = np.random.default_rng(0)
    x, new = rng.normal(size=(2, 300, 1)).round(2)
    y, drawn = (x[:, 0] + rng.normal(size=300)).round(1), rng.integers(300, size=900)
    assert HDRegressor(random_state=0).fit(x[drawn], y[drawn]).score(new, new[:, 0]) > 0.9


def test_copies_of_long_texts_do_not_inflate_confidence():
    rng = np.random.default_rng(0)
    texts = [" ".join(f"w{k}" for k in rng.integers(300, size=15)) for _ in range(160)]
    y = rng.integers(2, size=80)
    once, thrice = (
        HDClassifier(dim=4096, random_state=0).fit(texts[:80] * k, np.tile(y, k)) for k in (1, 3)
    )
    np.testing.assert_allclose(thrice.predict_proba(texts[80:]), once.predict_proba(texts[80:]))
    assert np.abs(thrice.predict_proba(texts[80:]) - 0.5).mean() < 0.2


def test_weights_count_in_the_spread_and_the_calibration():
    rng = np.random.default_rng(0)
    x, heavy = rng.random((300, 1)), rng.random(300) < 0.5
    noise, w = rng.normal(0, np.where(heavy, 0.1, 1.0)), np.where(heavy, 100, 1)
    y = x[:, 0] + noise
    model = HDRegressor(random_state=0).fit(x, y, w)
    std, (low, high) = model.predict(x, return_std=True)[1], model.predict_interval(x, 0.9)
    assert abs(std.mean() / np.average(noise**2, weights=w) ** 0.5 - 1) < 0.25
    assert abs(np.average((low < y) & (y < high), weights=w) - 0.9) < 0.04
    p = HDClassifier(random_state=0).fit(x, heavy, w).predict_proba(x)[:, 1]
    assert abs(p.mean() - np.average(heavy, weights=w)) < 0.01
