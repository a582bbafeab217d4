"""The estimators on signals, images and graphs."""

import pickle

import networkx as nx
import numpy as np
import pandas as pd
import pytest
import torch
from sklearn.datasets import load_digits
from sklearn.model_selection import cross_val_score

from hdtorch.auto.tuning import dims
from hdtorch.sklearn import HDClassifier, HDDensity, HDRegressor, load
from tests.checks import reloaded, slow_except
from tests.stored.estimators import structures

KINDS = pytest.mark.parametrize("kind", ["signals", "images", "graphs"])


def small(make):
    return make(dim=1000, random_state=0)


def answers(model, x):
    return model.predict_proba(x) if isinstance(model, HDClassifier) else model.predict(x, True)


@KINDS
@pytest.mark.parametrize("most_exact", [3000, 50], ids=["short", "long"])
def test_both_estimators_learn(kind, most_exact, monkeypatch):
    monkeypatch.setattr(dims, "MOST_EXACT", most_exact)
    (x, y), (x_test, y_test) = structures(kind, 200, 0), structures(kind, 200, 1)
    classifier = small(HDClassifier).fit(x, np.where(y > 0.5, "high", "low"))
    assert classifier.score(x_test, np.where(y_test > 0.5, "high", "low")) > 0.8
    assert np.mean((classifier.binarize().predict(x_test) == "high") == (y_test > 0.5)) > 0.75
    regressor = small(HDRegressor).fit(x, y)
    lower, upper = regressor.predict_interval(x_test, 0.8)
    assert regressor.score(x_test, y_test) > 0.6
    # The long route is made for thousands of rows, and on so few its intervals are too wide.
    assert 0.65 < np.mean((lower <= y_test) & (y_test <= upper)) < (0.95 if most_exact > 200 else 1)


@KINDS
@pytest.mark.parametrize("make", slow_except([HDClassifier], [HDClassifier, HDRegressor]))
def test_they_save_pickle_and_script(kind, make, tmp_path):
    x, y = structures(kind, 40, 0)
    model = small(make).fit(x, y > 0.5 if make is HDClassifier else np.stack([y, y**2], 1))
    model.save(tmp_path / "model")
    for again in (load(tmp_path / "model"), pickle.loads(pickle.dumps(model))):
        np.testing.assert_array_equal(answers(again, x), answers(model, x))
    rows = model.to_tensor(x)
    torch.testing.assert_close(reloaded(torch.jit.script(model.module_))(rows), model.module_(rows))
    assert len(model.predict(x[:0])) == 0 and not model.columns_
    np.testing.assert_allclose(model.predict(x[3:4]), model.predict(x)[3:4], 1e-4, 1e-5)


@KINDS
def test_a_weight_counts_as_repeated_rows(kind):
    (x, y), weights = structures(kind, 40, 0), np.arange(40) % 3
    picks = np.arange(40).repeat(weights)
    weighted = small(HDClassifier).fit(x, y > 0.5, weights)
    repeated = small(HDClassifier).fit([x[i] for i in picks], y[picks] > 0.5)
    np.testing.assert_allclose(weighted.predict_proba(x), repeated.predict_proba(x), atol=1e-4)


def test_the_form_of_the_signals_does_not_matter():
    x, y = structures("signals", 30, 0)
    x = (10 * x).round()
    expected = small(HDRegressor).fit(x, y).predict(x)
    for form in (x.tolist(), list(x), torch.tensor(x).half(), x.astype(int), pd.Series(list(x))):
        np.testing.assert_allclose(small(HDRegressor).fit(form, y).predict(form), expected, 1e-5)


def test_digits_need_no_settings_and_may_move():
    digits = load_digits()
    picks = np.random.default_rng(0).permutation(len(digits.target))[:800]
    x, y = digits.images[picks, None], digits.target[picks]
    model = HDClassifier(random_state=0).fit(x[::2], y[::2])
    assert model.score(x[1::2], y[1::2]) > 0.97
    assert model.score(np.roll(x[1::2], 1, -1), y[1::2]) > 0.88


def test_directed_graphs_are_cross_validated_as_such():
    stars = [nx.DiGraph([(0, i) for i in range(1, n)]) for n in range(3, 23)]
    x = [*stars, *(star.reverse() for star in stars)]
    assert cross_val_score(small(HDClassifier), x, np.arange(40) < 20, cv=2).min() == 1


def test_bad_structures_are_refused_and_change_nothing():
    (x, y), (graphs, _) = structures("signals", 20, 0), structures("graphs", 20, 0)
    model = small(HDRegressor).fit(x, y)
    expected = model.predict(x)
    for bad, cause in [
        (np.where(x > 1, np.nan, x), "NaN"),
        ([*x[1:], x[0, :, 1:]], "one shape"),
        (x[..., :0], "no axis empty"),
        (x[:, None, None], "or images"),
        (x.astype(str), "real numbers"),
        (x[1:], "inconsistent"),
        (graphs[0], "a single one"),
        ([*graphs[1:], ([[0], [2]], 2)], "graph 19 has the edge"),
    ]:
        with pytest.raises(ValueError, match=cause):
            model.fit(bad, y)
    for bad in (x[:, 0], x[..., 1:], x[0]):
        with pytest.raises(ValueError, match=r"X must be \[n, 2, 40\]"):
            model.predict(bad)
    assert (model.predict(x) == expected).all()
    with pytest.raises(ValueError, match="list of graphs"):
        model.fit(graphs, y).predict(x)
    assert model.fit(x[:, 0, :2], y).predict(x[:, 1, :2]).shape == (20,)
    with pytest.warns(UserWarning, match="moveaxis"):
        model.fit(x.swapaxes(1, 2), y)
    for some in (x, graphs):
        with pytest.raises((ValueError, TypeError)):
            HDDensity().fit(some)
