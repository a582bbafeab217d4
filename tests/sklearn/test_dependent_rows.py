"""`groups` and `times`, and the warning where they seem to be needed."""

import numpy as np
import pandas as pd
import pytest
import sklearn
import torch
from sklearn.model_selection import GroupKFold, cross_validate

from hdtorch.auto.observations import Observations
from hdtorch.auto.tuning import dims, holdout, likelihood
from hdtorch.sklearn import HDClassifier, HDRegressor
from tests.checks import slow_except


@pytest.fixture
def hasty(monkeypatch):
    monkeypatch.setattr(likelihood, "_STEPS", 6)


def patients(count, visits, seed):
    rng = np.random.default_rng(seed)
    who = rng.permutation(np.arange(count * visits) % count)
    x = rng.random((count, 4))[who] + 0.01 * rng.normal(size=(len(who), 4))
    return x, 2 * x[:, 1] + rng.normal(size=count)[who] + 0.1 * rng.normal(size=len(who)), who


def coverage(model, x, y):
    lower, upper = model.predict_interval(x, 0.9)
    return np.mean((lower <= y) & (y <= upper))


@pytest.mark.parametrize("most_exact", slow_except([3000], [3000, 100]))
def test_intervals_cover_new_groups(monkeypatch, most_exact):
    monkeypatch.setattr(dims, "MOST_EXACT", most_exact)
    x, y, who = patients(100, 4, 0)
    model = HDRegressor(random_state=0).fit(x, y, groups=[f"no. {i}" for i in who])
    assert 0.82 < coverage(model, *patients(2000, 1, 1)[:2]) < 0.97


@pytest.mark.slow
def test_probabilities_suit_new_groups():
    (x, y, who), (new, truth, _) = patients(80, 6, 0), patients(2000, 1, 1)
    model = HDClassifier(random_state=0).fit(x, y > 1, groups=who)
    assert abs(model.predict_proba(new).max(1).mean() - model.score(new, truth > 1)) < 0.1


@pytest.mark.parametrize("most_exact", slow_except([3000], [3000, 100]))
def test_intervals_allow_for_drift(monkeypatch, most_exact):
    monkeypatch.setattr(dims, "MOST_EXACT", most_exact)
    rng, days = np.random.default_rng(0), np.arange(500)
    x = np.column_stack([days, rng.normal(size=500)])
    y = x[:, 1] + np.repeat(rng.normal(size=50), 10) + 0.1 * rng.normal(size=500)
    past = rng.permutation(380)
    dates = pd.Timestamp("2020", tz="Asia/Tokyo") + pd.to_timedelta(past, "D")
    model = HDRegressor(random_state=0).fit(x[past], y[past], times=dates)
    # These rows have only twelve levels, so all may be covered. The width is bounded instead.
    assert coverage(model, x[380:], y[380:]) > 0.75
    low, high = model.predict_interval(x[380:], 0.9)
    assert np.median(high - low) < 2 * 3.29  # Twice that of a new level's own 90% interval.


@pytest.mark.parametrize("count", [1, 7])
@pytest.mark.parametrize("name", ["groups", "times"])
@pytest.mark.parametrize("ranks", [torch.arange(90) // 3, torch.arange(90) // 89])
def test_no_fold_is_predicted_from_its_own_groups_or_its_future(name, count, ranks):
    ones = torch.ones(90).double()
    data = Observations(ones[:, None], ones, ones, ones, torch.arange(90), [], **{name: ranks})
    for fold in holdout.folds(data, count, torch.Generator()):
        held, kept = ranks[fold > 0], ranks[holdout.rest(data, fold) > 0]
        assert len(held) and len(kept) and not torch.isin(held, kept).any()
        assert name == "groups" or kept.max() < held.min()


def test_near_copies_warn_only_where_they_flatter(recwarn):
    x, y, _ = patients(40, 6, 0)
    HDRegressor(random_state=0).fit(x, 2 * x[:, 1] + np.random.default_rng(0).normal(size=240))
    assert not recwarn
    with pytest.warns(UserWarning, match="near-copies.*pass groups") as caught:
        HDRegressor(random_state=0).fit(x, y)
    assert caught[0].filename == __file__


@pytest.mark.parametrize("name", ["groups", "times"])
@pytest.mark.parametrize("kind", ["table", "texts", "signals"])
def test_every_input_takes_them_beside_weights_of_zero(hasty, kind, name):
    x, y, who = patients(10, 3, 0)
    x = {"table": x, "texts": [f"visit {v:.0f}" for v in y], "signals": x[:, None]}[kind]
    given = {name: who, "sample_weight": who > 0}
    assert np.isfinite(HDRegressor(64, 0).fit(x, y, **given).predict(x, True)).all()
    assert np.isfinite(HDClassifier(64, 0).fit(x, y > 1, **given).predict_proba(x)).all()


@pytest.mark.parametrize("name", ["groups", "times"])
def test_a_class_that_no_fold_can_test_is_warned_of(hasty, name):
    x = np.linspace(0, 1, 300)[:, None]
    with pytest.warns(UserWarning, match="single rows are held out"):
        model = HDClassifier(256, 0).fit(x, x[:, 0] < 0.05, **{name: np.arange(300) // 30})
    assert model.predict_proba([[0.0]])[0, 1] > 0.5


def test_groups_are_routed(hasty):
    x, y, who = patients(10, 4, 0)
    with sklearn.config_context(enable_metadata_routing=True):
        model = HDRegressor(64, 0).set_fit_request(groups=True)
        options = {"cv": GroupKFold(2), "return_estimator": True, "return_indices": True}
        found = cross_validate(model, x, y, params={"groups": who}, **options)
    rows = found["indices"]["train"][0]
    direct = model.fit(x[rows], y[rows], groups=who[rows])
    np.testing.assert_array_equal(found["estimator"][0].predict(x, True), direct.predict(x, True))


@pytest.mark.parametrize(
    "given, message",
    [
        ({"groups": [1, 2]}, r"groups must be \[4\]"),
        ({"groups": [7] * 4}, "two groups"),
        ({"groups": pd.array([1, 2, None, 3])}, "groups holds a missing"),
        ({"groups": pd.array(["a", "b", None, "c"], "string")}, "groups holds a missing"),
        ({"times": pd.to_datetime(["2020", "2021", None, "2022"])}, "times holds a missing"),
        ({"times": ["1/2/2020"] * 4}, "not text"),
        ({"times": range(4), "groups": range(4)}, "not both"),
    ],
)
def test_refusals(given, message):
    with pytest.raises(ValueError, match=message):
        HDRegressor().fit(np.eye(4), range(4), **given)
