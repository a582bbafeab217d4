"""Prices and counts are fitted by their logarithms or roots, and predicted by their means."""

import numpy as np
import pytest

from hdtorch.auto.tuning import likelihood, warps
from hdtorch.sklearn import HDRegressor


@pytest.mark.parametrize("power", [warps.LOG, warps.ROOT, warps.PLAIN])
def test_the_warp_fits_the_errors_and_the_way_back_gives_the_mean(monkeypatch, power):
    monkeypatch.setattr(likelihood, "_STEPS", 40)
    rng = np.random.default_rng(0)
    x, noise = rng.random((1000, 2)), rng.normal(size=1000)
    level = 4 * x.prod(1)
    mean, y = {
        warps.LOG: (np.exp(level + 0.4**2 / 2), np.exp(level + 0.4 * noise)),
        warps.ROOT: ((2 + 3 * level) ** 2 + 0.25, (2 + 3 * level + 0.5 * noise) ** 2),
        warps.PLAIN: (3 + level**2, 3 + level**2 + 0.5 * noise),
    }[power]
    model = HDRegressor(random_state=0).fit(x, y)
    assert model.module_[2].unwarp.power == power
    assert abs(np.mean(model.predict(x) / mean) - 1) < 0.03
    assert np.abs(model.predict([[1e6, 1e6], [-1e6, 1e6]])).max() < 10 * y.max()
