"""The scikit-learn estimators, on tables as people have them."""

import pickle

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats
from sklearn.datasets import load_breast_cancer
from sklearn.model_selection import GridSearchCV, train_test_split
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

from benchmarks import data
from hdtorch.auto.tuning import likelihood
from hdtorch.sklearn import HDClassifier, HDDensity, HDRegressor
from tests.checks import exported, reloaded, slow_except


@parametrize_with_checks([HDClassifier(dim=512)])
def test_scikit_learns_checks(estimator, check, monkeypatch):
    monkeypatch.setattr(likelihood, "_STEPS", 12)
    check(estimator)


@pytest.mark.slow
@parametrize_with_checks([HDRegressor(dim=512), HDDensity(dim=2048)])
def test_scikit_learns_checks_of_the_others(estimator, check, monkeypatch):
    test_scikit_learns_checks(estimator, check, monkeypatch)


def table(n, seed):
    rng = np.random.default_rng(seed)
    size, shop = rng.lognormal(0, 2, n), rng.integers(40, size=n)
    frame = pd.DataFrame(
        {
            "size": size * 1e9,
            "tiny": np.where(rng.random(n) < 0.2, np.nan, rng.random(n) * 1e-9),
            "open": pd.array(rng.random(n) < 0.5, dtype="boolean"),
            "colour": pd.Categorical(rng.choice(["red", "green", None], n)),
            "shop": [f"shop {i}" for i in shop],
            "when": pd.Timestamp("2020-01-01", tz="UTC")
            + pd.to_timedelta(rng.integers(700, size=n), "D"),
            "constant": 7,
            "void": np.nan,
        }
    )
    y = (
        np.log(size) / 2
        + 2 * frame.tiny.isna()
        + frame.open
        + (frame.colour == "red")
        + np.sin(shop)
    )
    return frame, (y + (frame.when.dt.day_of_week > 4)).to_numpy(float) + 0.1 * rng.normal(size=n)


@pytest.fixture(scope="module")
def fitted():
    return HDRegressor(random_state=0).fit(*table(500, 0))


def test_every_kind_of_column_is_used(fitted):
    assert fitted.score(*table(300, 1)) > 0.97


def test_columns_match_by_name_and_new_categories_pass(fitted):
    frame, _ = table(20, 1)
    np.testing.assert_allclose(
        fitted.predict(frame.iloc[:, ::-1].assign(extra=1)), fitted.predict(frame)
    )
    assert np.isfinite(
        fitted.predict(frame.assign(shop="new", colour="blue", size=None, when=pd.NaT))
    ).all()
    assert fitted.predict(frame[:0]).shape == (0,)
    with pytest.raises(ValueError, match=r"lacks the columns \['size'\]"):
        fitted.predict(frame.drop(columns="size"))
    for bad in ("large", np.inf):
        with pytest.raises(ValueError, match="column 'size'"):
            fitted.predict(frame.assign(size=bad))


def test_a_failed_fit_changes_nothing(fitted):
    frame, y = table(20, 1)
    before = fitted.predict(frame)
    with pytest.raises(ValueError):
        fitted.fit(np.full((20, 2), np.inf), y)
    assert (pickle.loads(pickle.dumps(fitted)).predict(frame) == before).all()


@pytest.mark.parametrize(
    "kind", slow_except(["classifier"], ["regressor", "classifier", "density"])
)
def test_the_module_ships_with_its_scaling(fitted, kind):
    frame, y = table(60, 1)
    if kind == "regressor":
        model, expected = fitted, fitted.predict(frame)
    elif kind == "classifier":
        model = (
            HDClassifier(dim=512)
            .fit(frame, np.where(y > 2, "high", "low"))
            .binarize(frame, epochs=1)
        )
        expected = model.decision_function(frame)
    else:
        frame = frame[["tiny", "colour"]]
        model = HDDensity(dim=2048).fit(frame)
        expected = np.exp(model.score_samples(frame))
    x = model.to_tensor(frame)
    for module in (
        model.module_,
        reloaded(torch.jit.script(model.module_)),
        exported(model.module_, x[:9]).module(),
    ):
        np.testing.assert_allclose(module(x), expected)


def test_uncertainty_follows_the_noise():
    rng = np.random.default_rng(0)
    x = rng.random((4000, 2))
    sigma = 0.05 + 0.5 * x[:, 0]
    y = 1e9 + np.sin(6 * x[:, 1]) + sigma * rng.normal(size=4000)
    model = HDRegressor(random_state=0).fit(x[:1000], y[:1000])
    x, y, sigma = x[1000:], y[1000:], sigma[1000:]
    assert np.abs(np.log(model.predict(x, return_std=True)[1] / sigma)).mean() < 0.15
    low, high = model.predict_interval(x, 0.9)
    assert 0.87 < np.mean((y > low) & (y < high)) < 0.93
    p = model.predict_distribution(x)
    assert stats.kstest(p.cdf(y), "uniform").statistic < 0.05
    assert stats.kstest(p.cdf(p.sample()), "uniform").statistic < 0.05
    np.testing.assert_allclose(p.cdf(p.icdf(0.3)), 0.3, atol=1e-5)
    np.testing.assert_allclose(
        (p.cdf(y + 1e-3) - p.cdf(y - 1e-3)) / 2e-3, p.log_prob(y).exp(), atol=1e-2
    )


@pytest.mark.slow
def test_probabilities_are_calibrated_in_a_search():
    x, x_test, y, y_test = train_test_split(*load_breast_cancer(return_X_y=True), random_state=0)
    pipeline = make_pipeline(StandardScaler(), HDClassifier(random_state=0))
    search = GridSearchCV(pipeline, {"hdclassifier__dim": [2048]}, cv=2).fit(x[:, :10], y)
    accuracy = search.score(x_test[:, :10], y_test)
    assert (
        accuracy > 0.92
        and abs(search.predict_proba(x_test[:, :10]).max(1).mean() - accuracy) < 0.04
    )


def test_texts_in_any_script():
    rng = np.random.default_rng(0)
    words = {
        "el": ["καλημέρα", "κόσμε", "γάτα"],
        "zh": ["你好", "世界", "猫"],
        "en": ["good", "world", "cat"],
    }
    labels = rng.choice(list(words), 90)
    texts = [" ".join(rng.choice(words[label], 4)) for label in labels]
    model = HDClassifier(random_state=0).fit(pd.Series(texts[:60]), labels[:60])
    assert model.score(texts[60:], labels[60:]) == 1
    assert np.isfinite(model.predict_proba(["", "🙂", None])).all()


def test_densities_follow_scale_ties_and_bounds():
    rng = np.random.default_rng(0)
    x, new = rng.normal(size=(2, 1000, 1))
    truth = stats.norm.logpdf(new).mean()
    for scale, form in ((1, x), (1e-8, x), (1e6, x.round(1)), (1, x.round())):
        model = HDDensity(random_state=0).fit(1e3 + scale * form)
        assert abs(model.score(1e3 + scale * new) / 1000 + np.log(scale) - truth) < 0.1
    assert np.isfinite(model.score_samples([[1e12]]))
    positive = HDDensity(bounds=(0, None), random_state=0).fit(rng.exponential(size=(2000, 1)))
    assert positive.score_samples([[-0.1]]) == -np.inf and positive.score_samples([[0.0]]) > -0.35
    assert abs(positive.sample(2000, 0).mean() - 1) < 0.15


def test_a_missing_number_has_its_share_of_the_mass():
    x = np.random.default_rng(0).normal(size=(1000, 1))
    x[:200] = np.nan
    model = HDDensity(random_state=0).fit(x)
    assert abs(np.exp(model.score_samples([[np.nan]])) - 0.2) < 0.02
    assert abs(np.isnan(model.sample(2000, 0)).mean() - 0.2) < 0.04


def test_categories_get_their_frequencies():
    model = HDDensity(random_state=0).fit([["a"]] * 70 + [["b"]] * 30)
    np.testing.assert_allclose(
        np.exp(model.score_samples([["a"], ["b"], ["c"]])), [0.7, 0.3, 0], atol=0.02
    )


@pytest.mark.slow
def test_concrete_strength():
    x, y, x_test, y_test = next(data.uci_splits("concrete"))
    assert HDRegressor(random_state=0).fit(x, y).score(x_test, y_test) > 0.93
