"""The form of a table does not matter: the predictions stay, or a message names the column."""

import functools
import io
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from hdtorch.sklearn import HDClassifier, HDDensity, HDRegressor
from tests.checks import slow_except


def clean(seed):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame(
        {
            "amount": np.where(rng.random(70) < 0.1, np.nan, rng.uniform(-900, 9000, 70).round(2)),
            "rooms": rng.integers(1, 6, 70),
            "town": rng.choice(["Ely", "bath", "Tromsø", "Málaga"], 70),
            "open": rng.random(70) < 0.5,
            "day": pd.Timestamp("2024-01-01") + pd.to_timedelta(rng.integers(360, size=70), "D"),
        }
    )
    if seed % 2:  # Then rows repeat by chance.
        frame = frame[["rooms", "town", "open"]]
    y = frame.rooms / 2 + frame.open + (frame.town == "Ely") + rng.normal(0, 0.5, 70)
    return frame, y.round(1 - seed % 2).to_numpy(), rng.integers(1, 4, 70)


def spelled(spell, blank=None):
    return lambda column: (
        column.map(spell, na_action="ignore").astype(object).fillna(blank or np.nan)
    )


def at_random(*spellings):
    return lambda column: pd.Series(
        [spellings[i % len(spellings)](cell) for i, cell in enumerate(column)], column.index
    )


FORMS = {
    "amount": [
        spelled(str, "#DIV/0!"),
        spelled("${:,.2f}".format, " "),
        spelled(lambda v: f"{v:,.2f} €".translate({44: ".", 46: ","}), "?"),
        spelled("{} kg".format),
        lambda column: column.astype("Float64"),
    ],
    "rooms": [
        spelled(str),
        spelled(float),
        spelled("{:02} rooms".format),
        lambda c: c.astype("Int8"),
    ],
    "town": [
        spelled(str.upper),
        lambda column: column.str.normalize("NFD"),
        lambda column: column.astype("category"),
        at_random(str, str.lower, " {} ".format),
    ],
    "open": [spelled(str), spelled(int), spelled(lambda v: str(v).upper()), at_random(str, bool)],
    "day": [
        *(spelled(f"{{:{form}}}".format) for form in ("%F", "%d/%m/%Y", "%m/%d/%y", "%b %d, %Y")),
        spelled(pd.Timestamp.date),
        lambda column: column.astype("datetime64[s]"),
    ],
}


def answer(model, frame):
    if isinstance(model, HDRegressor):
        return model.predict(frame), *model.predict_interval(frame, 0.8)
    return (
        model.score_samples(frame) if isinstance(model, HDDensity) else model.predict_proba(frame)
    )


def fit(kind, frame, y, w):
    return kind(dim=512, random_state=0).fit(frame, y > 2 if kind is HDClassifier else y, w)


@functools.cache
def expected(kind, seed):
    return answer(fit(kind, *clean(seed)), clean(seed + 2)[0])


@pytest.mark.usefixtures("hasty")
@pytest.mark.parametrize("kind", slow_except([HDClassifier], [HDRegressor, HDClassifier]))
@settings(max_examples=25)
@given(seed=st.integers(0, 3), data=st.data())
def test_respelling_retyping_reordering_and_copying_change_nothing(kind, seed, data):
    (frame, y, w), new = clean(seed), clean(seed + 2)[0]
    for label in frame:
        change = data.draw(st.sampled_from([lambda column: column, *FORMS[label]]))
        frame, new = (part.assign(**{label: change(part[label])}) for part in (frame, new))
    if data.draw(st.booleans(), "through a file"):
        frame, new = (pd.read_csv(io.StringIO(part.to_csv(index=False))) for part in (frame, new))
    if data.draw(st.booleans(), "as copies"):
        frame, y, w = frame.iloc[np.arange(70).repeat(w)], y.repeat(w), np.ones(w.sum())
    rows = np.random.default_rng(data.draw(st.integers(0, 9))).permutation(len(y))
    frame = frame.iloc[rows][data.draw(st.permutations(list(frame)))]
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        found = answer(fit(kind, frame, y[rows], w[rows]), new)
    assert not [str(warning.message) for warning in caught]  # None of these forms is ambiguous.
    np.testing.assert_allclose(found, expected(kind, seed), atol=1e-6)


def test_a_density_does_not_depend_on_the_order_or_on_copies():
    frame, y, w = clean(0)
    frame = frame[["amount", "town"]]
    model = fit(HDDensity, frame.iloc[np.arange(70).repeat(w)[::-1], ::-1], y, None)
    wanted = fit(HDDensity, frame, y, w).score_samples(frame)
    np.testing.assert_allclose(model.score_samples(frame), wanted, atol=0.02)
