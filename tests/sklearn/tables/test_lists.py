"""Cells that are vectors or tags; files that were misread; the integers of other libraries."""

import io

import duckdb
import numpy as np
import pandas as pd
import polars as pl
import pytest
import torch

from hdtorch import plot
from hdtorch.sklearn import HDClassifier, HDDensity, HDRegressor, load

RNG = np.random.default_rng(0)
VECTORS = RNG.normal(size=(80, 3)).round(4)
TAGS = [RNG.choice(["sci fi", "kid's", "war"], i % 3, replace=False).tolist() for i in range(80)]
Y = VECTORS[:, 2] + [2 * ("kid's" in tags) for tags in TAGS]
TABLE = pd.DataFrame({"vector": list(VECTORS), "tags": TAGS})


def through_csv(table, **options):
    return pd.read_csv(io.StringIO(table.to_csv(index=False, **options)))


@pytest.fixture(scope="module")
def model():
    return HDRegressor(512, 0).fit(TABLE[:60], Y[:60])


def test_vectors_and_tags_are_used_in_any_form(model, tmp_path):
    assert [reading.kind for reading in model.columns_.values()] == ["vector", "tags"]
    assert model.score(TABLE[60:], Y[60:]) > 0.8
    model.save(tmp_path / "model")
    for form in (
        through_csv(TABLE),
        through_csv(TABLE.assign(vector=VECTORS.tolist())),
        pl.DataFrame({"vector": VECTORS, "tags": TAGS}),
        TABLE.assign(vector=list(torch.tensor(VECTORS)), tags=list(map(set, TAGS))),
    ):
        assert load(tmp_path / "model").to_tensor(form).equal(model.to_tensor(TABLE))


def test_missing_and_wrong_lists(model):
    assert np.isfinite(model.predict(pd.DataFrame({"vector": [None], "tags": [np.nan]})))
    for vector in [1.0, 2.0], 3.0, [1, 2, np.inf]:
        with pytest.raises(ValueError, match="column 'vector'"):
            model.predict(pd.DataFrame({"vector": [vector], "tags": [[]]}))
    ragged = TABLE.assign(vector=[v[: 2 + i % 2] for i, v in enumerate(VECTORS)])
    with pytest.warns(UserWarning, match="'vector': it is dropped"):
        HDRegressor(64).fit(ragged, Y)
    with pytest.warns(UserWarning, match="'vector': it is dropped"):
        assert HDDensity().fit(TABLE).columns_["tags"].kind == "category"
    with pytest.raises(ValueError, match="'tags'"):
        plot.effect(model, TABLE, "tags")


@pytest.mark.parametrize("names", [("[a, b]", "[b, a]"), ("[0, 9]", "[9, 20]"), ((1, 2), (2, 1))])
def test_names_in_brackets_are_categories(names):
    model = HDRegressor(64).fit(pd.DataFrame({"name": names * 8}), [0, 1] * 8)
    assert model.columns_["name"].kind == "category"


def test_labels_that_differ_in_case_are_named():
    with pytest.warns(UserWarning, match="in case.*'Spam', 'spam'"):
        HDClassifier(64).fit(VECTORS[:6], ["ham", "Spam", "spam"] * 2)


@pytest.mark.parametrize(
    "text, cause",
    [
        ("a;b;c\n1;2;3\n4;5;7\n", "sep=';'"),
        ("a\tb\tc\n1\t2\t3\n4\t5\t7\n", r"sep='\\t'"),
        ("Sales of 2020,,\na,b,c\n1,2,3\n", "title row"),
        ("Sales of 2020\na,b,c\n1,2,3\n", "title row"),
    ],
)
def test_a_misread_file_is_named(text, cause):
    misread = pd.read_csv(io.StringIO(text))
    model = HDRegressor(64).fit(pd.DataFrame(VECTORS[:9], columns=[*"abc"]), Y[:9])
    with pytest.raises(ValueError, match=cause):
        model.predict(misread)
    with pytest.warns(UserWarning) as caught:
        HDRegressor(64).fit(misread, [0, 1])
    assert "may have been misread" in str(caught[0].message)


@pytest.mark.parametrize(
    "dtype, first", [(pl.Int64, 2**60), (pl.UInt64, 2**63), (pl.Int128, 2**99)]
)
def test_long_integers_beside_nulls_stay_distinct(dtype, first):
    codes, y = pl.Series("shop", [first, first + 1, None] * 9, dtype), np.arange(27) % 3
    assert HDClassifier(256, 0).fit(codes.to_frame(), y).score(codes.to_frame(), y) == 1
    assert HDClassifier(256, 0).fit(y[y < 2, None], codes.drop_nulls()).predict([[1]]) == first + 1


def test_a_duckdb_relation_is_a_table():
    rows = duckdb.sql(
        "select nullif(i, 3) as n, ['x', 'k' || i % 2] as tags, date '2020-01-01' + i::int as day"
        " from range(30) t(i)"
    )
    model = HDRegressor(256, 0).fit(rows, duckdb.sql("select i from range(30) t(i)"))
    assert [reading.kind for reading in model.columns_.values()] == ["number", "tags", "date"]
    assert model.score(rows, range(30)) > 0.9
