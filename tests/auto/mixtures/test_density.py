"""`HDDensity` sums to 1, and its marginals, conditionals and draws agree with it."""

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import integrate, stats
from sklearn.base import clone

from benchmarks.distributions import best_mixture
from hdtorch.sklearn import HDDensity, load
from tests.checks import exported, reloaded

SHOPS = ["north", "south", "east"]


def shops(n, seed):
    rng = np.random.default_rng(seed)
    shop = rng.choice(3, n, p=[0.5, 0.3, 0.2])
    size = rng.normal(3.0 * shop, 1)
    price = np.exp(0.3 * size + 0.2 * rng.normal(size=n))
    age = np.where(rng.random(n) < 0.1 + 0.3 * shop, np.nan, size + rng.normal(size=n))
    return pd.DataFrame({"size": size, "shop": np.take(SHOPS, shop), "price": price, "age": age})


@pytest.fixture(scope="module")
def model():
    return HDDensity(bounds={"price": (0, None)}, random_state=0).fit(shops(1500, 0))


def along(model, row, name, grid):
    return np.exp(model.score_samples(pd.DataFrame({**row, name: grid})))


GRIDS = {
    "size": np.sinh(np.linspace(-7, 7, 6001)),
    "age": np.sinh(np.linspace(-7, 7, 6001)),
    "price": np.exp(np.linspace(-12, 8, 8001)),
}


def total(model, row, name):
    """Over every value of one column, a missing one too."""
    if name == "shop":
        return along(model, row, name, SHOPS).sum()
    known = integrate.trapezoid(along(model, row, name, GRIDS[name]), GRIDS[name])
    return known + along(model, row, name, [np.nan])[0]


@pytest.mark.parametrize("age", [2.5, np.nan])
@pytest.mark.parametrize("name", ["size", "shop", "price", "age"])
def test_a_marginal_is_the_sum_over_what_it_leaves_out(model, name, age):
    row = {"size": 2.8, "shop": "south", "price": 2.2, "age": age}
    rest = {key: value for key, value in row.items() if key != name}
    expected = np.exp(model.marginal(rest).score_samples(pd.DataFrame([rest])))
    np.testing.assert_allclose(total(model, row, name), expected, rtol=3e-3)


@pytest.mark.parametrize("name", ["size", "shop", "price", "age"])
def test_one_column_sums_to_one(model, name):
    assert abs(total(model.marginal(name), {}, name) - 1) < 3e-3


@pytest.mark.parametrize(
    "given", [{"shop": "east"}, {"price": 2.0}, {"age": None}, {"age": 1.0, "shop": "north"}]
)
def test_a_conditional_is_the_joint_over_the_marginal(model, given):
    rows = shops(50, 1).assign(**given)
    expected = model.score_samples(rows) - model.marginal(given).score_samples(rows)
    found = model.condition(given)
    assert list(found.feature_names_in_) == [name for name in rows if name not in given]
    np.testing.assert_allclose(found.score_samples(rows), expected, atol=1e-6)


def test_conditionals_find_the_truth(model):
    drawn = model.condition({"size": 3.0}).sample(4000, 0, as_frame=True)
    assert (drawn.shop == "south").mean() > 0.93
    assert (
        abs(np.log(drawn.price).mean() - 0.9) < 0.05 and abs(np.log(drawn.price).std() - 0.2) < 0.04
    )
    assert abs(drawn.age.isna().mean() - 0.4) < 0.08 and abs(drawn.age.mean() - 3) < 0.2


@pytest.mark.parametrize("name", ["size", "price"])
def test_draws_follow_the_density(model, name):
    grid, drawn = GRIDS[name], model.sample(20_000, 0, as_frame=True)[name].dropna()
    below = integrate.cumulative_trapezoid(
        along(model.marginal(name), {}, name, grid), grid, initial=0
    )
    assert stats.kstest(drawn, lambda x: np.interp(x, grid, below)).statistic < 0.012


def test_a_part_is_an_estimator_like_any(model, tmp_path):
    part, rows = model.condition({"shop": "east"}).marginal(["price", 0]), shops(200, 1)
    assert list(part.columns_) == ["price", "size"] and part.n_features_in_ == 2
    part.save(tmp_path / "part")
    expected = part.score_samples(rows)
    np.testing.assert_array_equal(load(tmp_path / "part").score_samples(rows), expected)
    np.testing.assert_array_equal(part.score_samples(rows[["price", "size"]].to_numpy()), expected)
    assert clone(part).fit(rows[["price", "size"]]).score_samples([[-1, 0]]) == -np.inf


def test_the_columns_of_an_array_are_counted_anew():
    x = np.random.default_rng(0).normal([0, 10, 20], size=(200, 3))
    model = HDDensity(random_state=0).fit(x)
    assert abs(model.marginal([2, 0]).marginal(0).sample(500, 0).mean() - 20) < 0.3
    assert abs(model.condition({0: 0.0}).condition({0: 10.0}).sample(500, 0).mean() - 20) < 0.4


@pytest.mark.slow
def test_every_module_scripts_and_exports(model):
    rows = shops(40, 1).assign(size=[np.nan, *range(39)])
    for one in (model, model.marginal("shop"), model.condition({"shop": "east"})):
        x, expected = one.to_tensor(rows), one.score_samples(rows)
        assert np.isfinite(expected).all()
        np.testing.assert_allclose(reloaded(torch.jit.script(one.module_)).log_prob(x), expected)
        np.testing.assert_allclose(exported(one.module_, x[1:4]).module()(x), np.exp(expected))


@pytest.mark.parametrize(
    ("method", "argument", "message"),
    [
        ("marginal", ["weight"], r"keep names \['weight'\]"),
        ("marginal", [], "at least one"),
        ("marginal", ["size", 0], "twice"),
        ("marginal", [True, False, True, True], "keep names"),
        ("condition", {"weight": 1}, r"values names \['weight'\]"),
        ("condition", {"price": -1}, "outside the bounds"),
        ("condition", {"size": "large"}, "column 'size'"),
        ("condition", {"size": [1, 2]}, "one value"),
        ("condition", {"shop": "west"}, "never saw"),
        ("condition", {"size": None}, "never saw"),
        ("condition", {"size": 1, "shop": "east", "price": 1, "age": 1}, "leave a column"),
    ],
)
def test_refusals(model, method, argument, message):
    with pytest.raises(ValueError, match=message):
        getattr(model, method)(argument)


def test_it_is_level_with_a_mixture_on_normals_and_ahead_on_a_curve():
    rng = np.random.default_rng(0)
    normals = rng.normal(size=(5000, 4)) @ rng.normal(size=(4, 4)) + 4 * rng.integers(
        2, size=(5000, 1)
    )
    curve = np.exp(rng.normal(size=(5000, 1))) ** [0.5, 1, 1.5, 2] * rng.lognormal(
        0, 0.05, (5000, 4)
    )
    for x, gain in ((normals, -0.03), (curve, 0.2)):
        ours = HDDensity(random_state=0).fit(x[:1000]).score(x[1000:]) / 4000
        assert ours > best_mixture(x[:1000]).score(x[1000:]) + gain


@pytest.mark.parametrize("n", [1, 2, 5, 30])
def test_few_rows_and_degenerate_columns(n):
    x = np.random.default_rng(0).normal(size=(n, 2))
    x = np.column_stack([x, x.sum(1), x[:, 0], np.ones(n)])
    model = HDDensity(random_state=0).fit(x)
    assert np.isfinite(model.score_samples(np.concatenate([x, x + 100]))).all()
    assert model.sample(3, 0).shape == (3, 5)


def test_draws_of_complete_rows_are_complete_and_near():
    x = np.random.default_rng(0).normal(size=(100, 3))
    drawn = HDDensity(random_state=0).fit(x).sample(50_000, 0)
    assert np.abs(drawn).max() < 50 and abs(drawn.std() - x.std()) < 0.1


@pytest.mark.parametrize("columns", [1, 2])
def test_a_level_density_has_no_pole_or_hole_at_its_bounds(columns):
    x = np.random.default_rng(0).random((1500, columns))
    x[0, 0] = 0
    model = HDDensity(bounds=(0, 1), random_state=0).fit(x)
    near = np.full((6, columns), 0.5)
    near[:, 0] = 0, 1e-6, 1e-3, 1 - 1e-3, 1 - 1e-6, 1
    assert np.abs(model.score_samples(near)).max() < 0.5
