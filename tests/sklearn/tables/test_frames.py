"""Labels, other libraries' frames, sparse matrices, targets, and a density's draws."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
import torch
from scipy import sparse

from benchmarks import data
from hdtorch.sklearn import HDClassifier, HDDensity, HDRegressor
from tests.checks import exported, reloaded

pytestmark = pytest.mark.usefixtures("hasty")
VALUES = np.random.default_rng(0).random((40, 2))


def small(kind=HDRegressor):
    return kind(dim=256, random_state=0)


@pytest.mark.parametrize("labels", [["a", 0], [2020, 2021], [0, 1], [1, 0], [("a", 1), ("a", 2)]])
def test_columns_match_by_any_label(labels):
    frame = pd.DataFrame(VALUES, columns=pd.Index(labels))
    model = small().fit(frame, VALUES[:, 0])
    for same in (
        frame.iloc[:, ::-1],
        frame.set_axis(map(str, labels), axis=1).iloc[:, ::-1],
        VALUES,
    ):
        assert (model.predict(same) == model.predict(frame)).all()
    assert list(model.columns_) == labels


@pytest.mark.parametrize(
    "known, given, cause",
    [
        ([2020, 2021], [2021, 2022], r"lacks the columns \[2020\]"),
        ([0, 1], [1, 2], r"lacks the columns \[0\]"),
        (["a", "b"], ["b", 5], r"lacks the columns \['a'\]"),
        (["a", "b"], ["a", "b", "b"], "two columns of one name"),
        ([0, 1], [0, 1, 2], "has 3 features"),
    ],
)
def test_other_labels_are_refused(known, given, cause):
    model = small().fit(pd.DataFrame(VALUES, columns=known), VALUES[:, 0])
    with pytest.raises(ValueError, match=cause):
        model.predict(pd.DataFrame(np.ones((1, len(given))), columns=given))


def mixed(count=60):
    rng = np.random.default_rng(0)
    waits = pd.to_timedelta(rng.integers(1, 5000, count), unit="h")
    return pd.DataFrame(
        {
            "size": np.where(rng.random(count) < 0.2, np.nan, rng.random(count)),
            "rooms": rng.integers(1, 5, count),
            "open": rng.random(count) < 0.3,
            "town": rng.choice(["Ely", "bath", None], count),
            "floor": pd.Categorical(rng.choice(["1", "2", "10"], count)),
            "when": (pd.Timestamp("2023-01-01", tz="UTC") + waits).tz_convert("Asia/Tokyo"),
            "wait": waits / 100,
        }
    )


def test_polars_needs_no_pyarrow(monkeypatch):
    for kind in (pl.DataFrame, pl.Series):
        monkeypatch.setattr(kind, "to_pandas", None)
    frame = mixed()
    cells = frame.astype(object).where(frame.notna(), None)
    theirs = pl.DataFrame(cells.to_dict("list")).with_columns(pl.col("floor").cast(pl.Categorical))
    y, w = np.where(frame.open, "open", "shut"), frame.rooms.to_numpy()
    expected = small(HDClassifier).fit(frame, y, w).predict_proba(frame)
    model = small(HDClassifier).fit(theirs, pl.Series(y.tolist()), theirs["rooms"])
    for given in (theirs, theirs.lazy(), frame):
        np.testing.assert_allclose(model.predict_proba(given), expected, atol=1e-6)
    assert small().fit(theirs, theirs["wait"]).predict(theirs).dtype.kind == "m"
    assert small(HDClassifier).fit(pl.Series(y.tolist()), y).score(y, y) == 1


@pytest.mark.parametrize(
    "y",
    [
        ["a", "b", None],
        ["a", "b", np.nan],
        [0, 1, np.nan],
        [True, False, None],
        pd.Series(["a", "b", None], dtype="string"),
        pd.Series([0, 1, None], dtype="Int64"),
        pd.Categorical(["a", "b", None]),
        pl.Series(["a", "b", None]),
    ],
)
def test_missing_labels_are_refused_by_their_place(y):
    for kind in (HDClassifier, HDRegressor):
        with pytest.raises(ValueError, match=r"y contains NaN or a missing value .* position 2"):
            small(kind).fit(VALUES[:3], y)


def test_targets_are_read_as_columns_are():
    y = 1000 * VALUES[:, 0].round(3) + 500
    model = small().fit(VALUES, [f"${v:,.2f}" for v in y])
    np.testing.assert_allclose(model.predict(VALUES), small().fit(VALUES, y).predict(VALUES))
    with pytest.raises(ValueError, match=r"first '\?' at position 0"):
        small().fit(VALUES, ["?", *y[1:].astype(str)])
    assert small(HDClassifier).fit(VALUES, pd.Series(y > 900, dtype=object)).classes_.dtype == bool


def test_several_targets_are_each_fitted_as_if_alone():
    y = pd.DataFrame({"big": 1e6 * VALUES[:, 0], "small": np.sin(5 * VALUES[:, 1])})
    model, alone = small().fit(VALUES, y), [small().fit(VALUES, y[[label]]) for label in y]
    assert alone[0].predict(VALUES).shape == (40,)
    for answer in (
        lambda m: m.predict(VALUES, return_std=True),
        lambda m: m.predict_interval(VALUES, 0.8),
        lambda m: m.predict_distribution(VALUES).icdf(0.2),
    ):
        np.testing.assert_allclose(answer(model), np.stack([answer(m) for m in alone], -1))
    assert model.predict_distribution(VALUES).sample((3,)).shape == (3, 40, 2)
    x = model.to_tensor(VALUES)
    for module in (
        reloaded(torch.jit.script(model.module_)),
        exported(model.module_, x[:9]).module(),
    ):
        np.testing.assert_allclose(module(x), model.predict(VALUES))


def test_the_module_takes_a_numeric_array_as_it_is():
    x = np.column_stack([VALUES, np.where(VALUES[:, 1] > 0.5, 1, np.nan), np.full(40, 7.0)])
    model = small().fit(x, VALUES[:, 0] + np.isnan(x[:, 2]))
    np.testing.assert_allclose(model.module_(torch.tensor(x)), model.predict(x))


def test_an_empty_batch_gets_empty_answers():
    frame = mixed()
    model = small().fit(
        frame, frame.rooms**2 + np.random.default_rng(0).normal(size=60) * frame.rooms
    )
    for empty in (frame[:0], frame[:0].astype(object)):
        assert np.shape(
            [*model.predict(empty, return_std=True), *model.predict_interval(empty)]
        ) == (4, 0)


def test_sparse_matrices_equal_dense_ones_up_to_a_stated_width():
    x = VALUES * (VALUES > 0.5)
    expected = small().fit(x, x[:, 0]).predict(x)
    for given in (
        sparse.csr_matrix(x),
        sparse.coo_array(x),
        pd.DataFrame(x).astype("Sparse[float]"),
    ):
        assert (small().fit(given, x[:, 0]).predict(given) == expected).all()
    with pytest.raises(ValueError, match="the limit is 5000"):
        small().fit(sparse.csr_matrix((40, 10**6)), x[:, 0])


@pytest.mark.parametrize("labels", [["size", "town", "open"], ["when", "floor"], ["wait", "rooms"]])
def test_a_density_draws_rows_in_its_own_types_and_scores_its_array(labels):
    frame = mixed(200)[labels].assign(key=[f"k{i}" for i in range(200)], void=np.nan)
    model = HDDensity(dim=4096, random_state=0).fit(frame)
    drawn, array = model.sample(200, 0, as_frame=True), model.sample(200, 0)
    assert drawn.dtypes[labels].tolist() == frame.dtypes[labels].tolist()
    for label in {"town", "floor", "open"} & set(labels):
        assert set(drawn[label].dropna()) == set(frame[label].dropna())
    truth = model.module_.log_prob(
        torch.tensor(np.where(np.arange(array.shape[1]) < len(labels), array, 0))
    )
    if "floor" in labels:  # Its codes 0, 1 and 2 could be its categories 1, 2 and 10.
        with pytest.raises(ValueError, match="column 'floor' seems to hold codes"):
            model.score_samples(array)
    else:
        np.testing.assert_allclose(model.score_samples(array), truth)
    if "rooms" not in labels:  # Those are rounded.
        np.testing.assert_allclose(model.score_samples(drawn), truth, atol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    "name, unusual",
    {
        "titanic": {"PassengerId": "identifier", "Name": "text"},
        "telco-churn": {"customerID": "identifier", "TotalCharges": "number"},
        "bike-hour": {"dteday": "date"},
        **{name: {} for name in ("letter", "adult", "insurance", "ames", "diamonds")},
    }.items(),
)
def test_public_tables_are_read_as_what_they_are(name, unusual):
    x, _, y, _ = data.table(name)
    kind = HDClassifier if name in data.CLASS_TABLES else HDRegressor
    found = small(kind).fit(x, y).columns_
    usual = {label: "number" if x[label].dtype.kind in "fi" else "category" for label in x}
    assert {label: reading.kind for label, reading in found.items()} == usual | unusual
