"""Far values, and columns that are constant but for rounding."""

import numpy as np
import pandas as pd
import pytest

from hdtorch.sklearn import HDDensity, HDRegressor
from tests.checks import slow_except


@pytest.mark.parametrize(
    "levels, far, share",
    [
        (2, [-1e9, 1e9], 0.02),
        (5, [-999], 0.3),
        pytest.param(5, [999_999], 0.02, marks=pytest.mark.slow),
        pytest.param(500, [999_999], 0.25, marks=pytest.mark.slow),
        pytest.param(5, np.arange(1, 9) * 1e5, 0.05, marks=pytest.mark.slow),
    ],
)
def test_far_values_do_not_flatten_a_column(levels, far, share):
    rng = np.random.default_rng(0)
    x = np.stack([rng.integers(levels, size=300), rng.random(300)], 1)
    y = np.sin(4 * x[:, 0] / levels) + x[:, 1] / 3 + rng.normal(0, 0.03, 300)
    lost = (rng.random(300) < share) & (np.arange(300) < 200)
    x[lost, 0], y[lost] = rng.choice(far, lost.sum()), x[lost, 1] / 3
    assert HDRegressor(random_state=0).fit(x[:200], y[:200]).score(x[200:], y[200:]) > 0.98


def shares(dtype):
    parts = np.random.default_rng(0).random((60, 7)).astype(dtype)
    return (parts / parts.sum(1, keepdims=True)).sum(1)


@pytest.mark.parametrize(
    "column",
    [shares(float), 1e9 * shares(float), shares(float) - 1, shares("f4"), shares("f4").astype(str)],
)
def test_a_column_constant_up_to_rounding_is_dropped(column, hasty):
    assert len(set(column)) > 1
    frame = pd.DataFrame({"x": np.arange(60.0), "total": column})
    model = HDRegressor(dim=64).fit(frame, frame.x)
    assert "constant" in model.columns_["total"].dropped
    assert (model.predict(frame.assign(total=1.001)) == model.predict(frame)).all()


@pytest.mark.parametrize("offset, step", [(0, 1.6e-19), (1.7e9, 1e-3), (1e15, 1), (2e7, 0.25)])
def test_small_real_differences_are_kept(offset, step, hasty):
    x = offset + step * np.arange(40.0)[:, None]
    assert HDRegressor(random_state=0).fit(x, np.arange(40)).score(x, np.arange(40)) > 0.99


@pytest.mark.parametrize("far", slow_except([1e30], [9999, -1e12, 1e30]))
@pytest.mark.parametrize("columns", [1, 2])
def test_a_far_value_takes_one_rows_share_of_a_density(far, columns):
    x, new = np.random.default_rng(0).normal(size=(2, 300, columns))
    clean = HDDensity(dim=16_384, random_state=0).fit(x).score(new) / 300
    x[0] = far
    assert HDDensity(dim=16_384, random_state=0).fit(x).score(new) / 300 > clean - 0.05
