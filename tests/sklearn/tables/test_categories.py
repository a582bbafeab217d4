"""One value typed in several ways; identifiers; free text."""

import unicodedata
import uuid

import numpy as np
import pandas as pd
import pytest
import torch

from hdtorch.sklearn import HDClassifier, HDRegressor
from tests.checks import exported, reloaded, slow_except
from tests.sklearn.tables.support import fitted, read

WORDS = [
    ["rain", "cloud", "storm", "frost", "wind", "hail"],
    ["bread", "soup", "salad", "rice", "bean", "plum"],
]


def test_spellings_of_a_name_are_one_category(hasty):
    groups = [
        ["Café", "café ", " CAFÉ", unicodedata.normalize("NFD", "Café")],
        ["New York", "new  york", "New\xa0York"],
        ["Straße", "STRASSE"],
        [True, "True", "TRUE", np.True_],
        [7, "7", "7.0", "007"],
        [None, np.nan, "", " ", "?", "N/A"],
    ]
    everything = pd.Series([cell for group in groups for cell in group], dtype=object)
    expected = [i for i, group in enumerate(groups) for _ in group]
    for trained in ([group[0] for group in groups], everything.tolist()):
        model = fitted(pd.Series(trained * 4, dtype=object))
        assert pd.factorize(read(model, everything))[0].tolist() == expected


def test_truths_in_any_type(hasty):
    forms = [[True, False], ["True", "false"], [" TRUE", "FALSE"], [1, 0], ["yes", "no"]]
    for trained in (*forms[:3], forms[-1], pd.Categorical([True, False])):
        model = fitted(trained)
        assert all(read(model, given).tolist() == [1, 0] for given in forms)


@pytest.mark.parametrize("pair", [("mW", "MW"), ("a", "a ")])
def test_spellings_that_training_tells_apart_stay_apart(pair, hasty):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"c": rng.choice([*pair, "b", "B"], 200), "x": rng.normal(size=200)})
    y = 5 * frame.x + 2 * (frame.c == pair[0]) + rng.normal(0, 0.3, 200)
    model = HDRegressor(dim=64).fit(frame, y)
    codes = model.to_tensor(pd.DataFrame({"c": [*pair, "b", "B"], "x": 0}))[:, 0]
    assert codes[0] != codes[1] and codes[2] == codes[3]
    assert "told apart" in model.columns_["c"].spelling


def test_numbers_in_place_of_names_are_noticed(hasty):
    with pytest.warns(UserWarning, match="column 'c': it holds numbers"):
        read(fitted(["red", "green"]), [0, 1])


@pytest.mark.parametrize("void", [np.nan, None, " ", pd.NaT])
def test_a_column_that_was_empty_may_hold_anything(void, hasty):
    frame = pd.DataFrame({"x": np.arange(9.0), "void": void})
    model = HDRegressor(dim=64).fit(frame, frame.x)
    assert model.columns_["void"].kind == "empty"
    for later in ("text", np.inf, pd.Timestamp(0), True):
        assert (model.predict(frame.assign(void=later)) == model.predict(frame)).all()


IDENTIFIERS = {
    "serial": lambda rng: [f"C-{i:05}" for i in range(90)],
    "worded": lambda rng: [f"Order number {i}" for i in range(90)],
    "uuid": lambda rng: [str(uuid.UUID(bytes=rng.bytes(16))) for _ in range(90)],
    "objects": lambda rng: [uuid.UUID(bytes=rng.bytes(16)) for _ in range(90)],
    "letters": lambda rng: ["".join(rng.choice(list("abcdefgXYZ"), 8)) for _ in range(90)],
    "typed": lambda rng: pd.Categorical([f"u{i}" for i in range(90)]),
    "numbers": lambda rng: np.arange(90),
}


@pytest.mark.parametrize("kind", IDENTIFIERS)
@pytest.mark.parametrize("copies", slow_except([3], [1, 3]))
def test_an_identifier_is_dropped_and_changes_nothing(kind, copies, hasty):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"x": np.sort(rng.random(90)), "UserId": IDENTIFIERS[kind](rng)})
    frame = pd.concat([frame.assign(y=frame.x + rng.normal(0, 0.1, 90))] * copies)
    model, plain = (
        HDRegressor(dim=256, random_state=0).fit(frame[labels], frame.y)
        for labels in (["UserId", "x"], ["x"])
    )
    assert model.columns_["UserId"].kind == "identifier" and model.columns_["UserId"].dropped
    np.testing.assert_allclose(model.predict(frame[["x"]]), plain.predict(frame))


def test_whether_a_row_has_an_identifier_is_kept(hasty):
    cells = [f"refund-{i}" if i % 2 else None for i in range(90)]
    model = fitted(cells, np.arange(90) % 2)
    assert model.predict(pd.DataFrame({"c": ["refund-777", None]})).round(1).tolist() == [1, 0]


def test_a_table_of_identifiers_alone_is_reported(hasty):
    with pytest.warns(UserWarning, match="no column of X can be used"):
        fitted(IDENTIFIERS["serial"](None))


def test_unique_whole_numbers_are_kept_without_such_a_label(hasty):
    assert not fitted(np.arange(90)).columns_["c"].dropped


def notes(count, seed):
    rng = np.random.default_rng(seed)
    topic, x = rng.integers(2, size=count), rng.normal(size=count)
    frame = pd.DataFrame({"note": [" ".join(rng.choice(WORDS[k], 6)) for k in topic], "x": x})
    return frame, 2 * topic + np.sin(2 * x) + rng.normal(0, 0.1, count)


def test_text_is_learned_beside_other_columns_and_ships():
    model, (frame, y) = HDRegressor(random_state=0).fit(*notes(200, 0)), notes(100, 1)
    assert model.columns_["note"].kind == "text" and model.score(frame, y) > 0.97
    assert (model.predict(frame.assign(note=frame.note.str.upper())) == model.predict(frame)).all()
    low, high = model.predict_interval(frame, 0.9)
    assert np.mean((low < y) & (y < high)) > 0.8 and np.mean(high - low) < 0.8
    x = model.to_tensor(frame.assign(note=frame.note.mask(frame.index < 3)))
    for module in (
        reloaded(torch.jit.script(model.module_)),
        exported(model.module_, x[:9]).module(),
    ):
        np.testing.assert_allclose(module(x), model.module_(x))
    with pytest.warns(UserWarning, match="column 'note': only the first"):
        model.predict(frame.assign(note="rain " * 100))


def test_a_regressor_takes_a_list_of_texts():
    (frame, y), (new, truth) = notes(100, 0), notes(50, 1)
    model = HDRegressor(random_state=0).fit(frame.note.tolist(), y - np.sin(2 * frame.x))
    assert model.score(new.note, truth - np.sin(2 * new.x)) > 0.95


def test_sequences_without_spaces_are_text_if_the_targets_say_so():
    rng = np.random.default_rng(0)
    y = rng.integers(2, size=200)
    shares = [[0.4, 0.1, 0.1, 0.4], [0.1, 0.4, 0.4, 0.1]]
    frame = pd.DataFrame({"dna": ["".join(rng.choice(list("ACGT"), 40, p=shares[k])) for k in y]})
    assert HDClassifier(random_state=0).fit(frame[:120], y[:120]).score(frame[120:], y[120:]) > 0.95


@pytest.mark.parametrize("wrap", [list, lambda texts: pd.DataFrame({"text": texts})])
def test_case_is_folded_unless_it_tells_the_classes_apart(wrap):
    rng = np.random.default_rng(0)
    y = rng.integers(2, size=160)
    topics = [" ".join(rng.choice(WORDS[k], 5)).capitalize() for k in y]
    model = HDClassifier(dim=4096, random_state=0).fit(wrap(topics[:100]), y[:100])
    assert model.score(wrap([text.upper() for text in topics[100:]]), y[100:]) == 1
    shouts = [(str.lower, str.upper)[k](" ".join(rng.choice(WORDS[0], 5))) for k in y]
    assert model.fit(wrap(shouts[:100]), y[:100]).score(wrap(shouts[100:]), y[100:]) == 1
    assert "with letter case" in str(model.columns_)
