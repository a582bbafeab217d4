"""Values that many rows share, gaps to fill, and outliers among the training rows."""

import numpy as np
import pandas as pd
import pytest
import torch

import hdtorch as hd
from hdtorch.sklearn import HDDensity, load


@pytest.fixture(scope="module")
def table():
    rng = np.random.default_rng(0)
    plan = rng.choice(["basic", "plus"], 500)
    hours = rng.normal(20 + 15 * (plan == "plus"), 4).clip(max=38)
    fee = np.where(rng.random(500) < 0.2 + 0.6 * (plan == "basic"), 0, rng.gamma(2, hours))
    return pd.DataFrame({"plan": plan, "hours": hours, "fee": fee}, index=range(500, 0, -1))


@pytest.fixture(scope="module")
def model(table):
    return HDDensity({"hours": (None, 38)}, random_state=0).fit(table)


def test_common_values_are_drawn_with_their_shares(table, model, tmp_path):
    model.save(tmp_path / "model")
    drawn = load(tmp_path / "model").sample(5000, 0, as_frame=True)
    for name, value in ("fee", 0), ("hours", 38):
        assert (drawn[name] == value).mean() == pytest.approx(
            (table[name] == value).mean(), abs=0.02
        )
    assert drawn.fee.min() == 0 and drawn.hours.max() == 38
    fees = model.condition({"plan": "basic"}).marginal("fee").sample(2000, 0)
    assert (fees == 0).mean() == pytest.approx(
        (table.fee[table.plan == "basic"] == 0).mean(), abs=0.07
    )


def test_imputed_cells_are_the_conditional_means_and_modes(table, model):
    holes = table[:7].mask((np.arange(1, 8)[:, None] >> np.arange(3) & 1) > 0)
    filled = model.impute(holes)
    assert filled.index.equals(holes.index) and not filled.isna().any(axis=None)
    pd.testing.assert_frame_equal(filled.mask(holes.isna()), holes, check_dtype=False)
    for i, row in holes.iterrows():
        drawn = model.condition(row.dropna()).sample(10_000, 0, as_frame=True)
        for name, column in drawn.items():
            if name == "plan":
                assert (column == filled.plan[i]).mean() > 0.45
            else:
                assert abs(filled[name][i] - column.mean()) < 0.06 * column.std()


def test_imputing_keeps_new_categories_and_extra_columns(model):
    given = pd.DataFrame({"id": [7, 8], "fee": 0.0, "plan": ["Gold ", "?"], "hours": [np.nan, 18]})
    filled = model.impute(given)
    assert filled.plan.tolist() == ["Gold ", "basic"] and filled.id.tolist() == [7, 8]
    assert 10 < filled.hours[0] < 38 and model.impute(given[:0]).shape == (0, 4)
    with pytest.raises(ValueError, match="outside the bounds"):
        model.impute(given.assign(hours=99))


def test_tensors_and_arrays_are_imputed_too():
    x = torch.randn(300, 1) + 0.1 * torch.randn(300, 2)
    holes = torch.tensor([[1.0, torch.nan], [torch.nan, -1.0]])
    expected = torch.tensor([[1.0, 1], [-1, -1]])
    torch.testing.assert_close(hd.MixtureDensity().fit(x).impute(holes), expected, atol=0.1, rtol=0)
    assert holes.isnan().sum() == 2
    np.testing.assert_allclose(HDDensity().fit(x.numpy()).impute(holes.numpy()), expected, atol=0.1)


def test_trimmed_glitches_do_not_hide_each_other():
    x = torch.randn(1000, 1) + 0.2 * torch.randn(1000, 3)
    x[:10] = torch.tensor([1.0, -1.0, 0.0]) + 1e-3 * torch.randn(10, 3)  # Usual in each column.
    plain, trimmed = (hd.MixtureDensity(seed=0).fit(x, trim=t).log_prob(x) for t in (0, 0.02))
    assert plain.argsort()[:10].min() >= 10 and trimmed.argsort()[:10].max() < 10
    with pytest.raises(ValueError, match="trim"):
        HDDensity(trim=2).fit(x)
