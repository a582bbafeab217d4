"""`HDRegressor`'s distributions: where they end, where they widen, and how they ship."""

import numpy as np
import pytest
import torch
from scipy import integrate, stats

from hdtorch.auto.tuning import dims
from hdtorch.sklearn import HDRegressor, load
from tests.checks import exported, reloaded, slow_except


def rows(kind, n, seed):
    rng = np.random.default_rng(seed)
    x = rng.random((n, 2))
    return x, {
        "free": 3 * x[:, 0] - 3 + rng.exponential(size=n),
        "positive": rng.lognormal(2 * x[:, 0], 0.8),
        "with zeros": (2 * x[:, 0] - 0.5 + 0.7 * rng.normal(size=n)).clip(min=0),
    }[kind]


@pytest.fixture(
    scope="module", params=slow_except(["with zeros"], ["free", "positive", "with zeros"])
)
def case(request):
    return request.param, HDRegressor(random_state=0).fit(*rows(request.param, 1000, 0))


@pytest.mark.parametrize("coverage", [0.5, 0.95])
def test_each_tail_takes_its_half(case, coverage):
    kind, model = case
    x, y = rows(kind, 5000, 1)
    (lower, upper), half = model.predict_interval(x, coverage), (1 - coverage) / 2
    error = 3.5 * np.sqrt(half * (1 - half) / 1000)
    assert abs(np.mean(y > upper) - half) < error
    assert np.mean(y < lower) < half + error and np.mean(y <= lower) > half - error


def test_it_is_skewed_and_ends_where_the_targets_do(case):
    kind, model = case
    x = np.concatenate([rows(kind, 200, 1)[0], [[-50, 50]]])
    mean, (lower, upper) = model.predict(x), model.predict_interval(x)
    assert np.median((upper - mean) / (mean - lower)) > 1.2
    least = min(lower.min(), float(model.predict_distribution(x).sample((100,)).min()))
    assert np.sign(least) == {"free": -1, "positive": 1, "with zeros": 0}[kind]


def test_the_distribution_agrees_with_itself(case):
    kind, model = case
    p, grid = model.predict_distribution([[0.4, 0.5]]), np.sinh(np.linspace(-7, 7, 40_000))[:, None]
    density = p.log_prob(grid).exp().numpy()[:, 0]
    at_zero = float(p.log_prob([0.0]).exp()) if kind == "with zeros" else 0
    mass, mean, square = (
        integrate.trapezoid(density * grid[:, 0] ** k, grid[:, 0]) for k in range(3)
    )
    np.testing.assert_allclose(
        [mass + at_zero, mean], [1, model.predict([[0.4, 0.5]])[0]], atol=3e-3
    )
    np.testing.assert_allclose(square - mean**2, p.variance, rtol=0.01)
    np.testing.assert_allclose(p.cdf(p.icdf([0.8])), 0.8, atol=1e-6)
    draws = p.sample((20_000,))
    assert abs(float((draws <= p.icdf([0.8])).double().mean()) - 0.8) < 0.012


@pytest.mark.parametrize("outputs", slow_except([1], [1, 2]))
def test_uncertainty_scripts_exports_and_saves(outputs, tmp_path):
    x, y = rows("positive", 120, 0)
    model = HDRegressor(dim=512, random_state=0).fit(x, np.stack([y, -y], 1)[:, :outputs])
    expected = *model.predict(3 * x, return_std=True), *model.predict_interval(3 * x, 0.8)
    module, x = model.module_, model.to_tensor(3 * x)
    model.save(tmp_path / "model")
    for found in (
        reloaded(torch.jit.script(module)).uncertainty(x, 0.8),
        exported(module.with_uncertainty(0.8), x[:5]).module()(x),
        load(tmp_path / "model").module_.uncertainty(x, 0.8),
    ):
        np.testing.assert_allclose(torch.stack(list(found)), expected, rtol=1e-4, atol=1e-5)
    np.testing.assert_allclose(module(x), expected[0])


@pytest.mark.parametrize("most_exact", slow_except([3000], [3000, 100]))
def test_doubt_grows_where_the_data_ends(most_exact, monkeypatch):
    monkeypatch.setattr(dims, "MOST_EXACT", most_exact)
    rng = np.random.default_rng(1)
    x = rng.random(600)
    x[::2] += 2
    model = HDRegressor(random_state=0).fit(x[:, None], np.sin(8 * x) + rng.normal(0, 0.05, 600))
    std = model.predict([[0.5], [1.5], [5.0]], return_std=True)[1]
    assert abs(std[0] - 0.05) < 0.015 and std[1:].min() > 0.3
    new = rng.random((2000, 1))
    truth = np.sin(8 * new[:, 0]) + rng.normal(0, 0.05, 2000)
    assert stats.kstest(model.predict_distribution(new).cdf(truth), "uniform").statistic < 0.08


def test_no_training_row_is_stored(tmp_path):
    x, y = rows("free", 300, 0)
    model = HDRegressor(random_state=0).fit(x, y)
    scaled = model.module_[0](model.to_tensor(x))[:, 0]
    model.save(tmp_path / "model")
    stored = (tmp_path / "model").read_bytes()
    for values in (x[:, 0], scaled.double().numpy(), scaled.float().numpy()):
        assert sum(value.tobytes() in stored for value in values) < 10
