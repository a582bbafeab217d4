"""Numbers as `read_csv` leaves them."""

import io
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest

from tests.checks import slow_except
from tests.sklearn.tables.support import fitted, read

pytestmark = pytest.mark.usefixtures("hasty")
AMOUNTS = (np.random.default_rng(0).normal(size=40) * np.logspace(0, 7, 40)).round(2)


def european(value, between="."):
    return f"{value:,.2f}".translate({ord(","): between, ord("."): ","})


def indian(value):
    whole, cents = f"{abs(value):.2f}".split(".")
    head = [whole[max(i - 2, 0) : i] for i in range(len(whole) - 3, 0, -2)][::-1]
    return "-" * int(value < 0) + "₹" + ",".join([*head, whole[-3:]]) + "." + cents


SPELLINGS = {
    "plain": str,
    "padded": lambda v: f"  {v} ",
    "scientific": "{:.10E}".format,
    "thousands": "{:,.2f}".format,
    "decimal comma": lambda v: str(v).replace(".", ","),
    "german": european,
    "french": lambda v: european(v, "\u202f") + "\xa0€",
    "swiss": lambda v: "CHF " + f"{v:,.2f}".replace(",", "’"),
    "indian": indian,
    "dollars": lambda v: f"{'-' * int(v < 0)}${abs(v):,.2f}",
    "sign inside": "${:,.2f}".format,
    "accounts": lambda v: f"(${-v:,.2f})" if v < 0 else f"${v:,.2f}",
    "sign behind": lambda v: f"{abs(v)}{'-' * int(v < 0)}",
    "minus": lambda v: f"{v:+}".replace("-", "−"),
    "reais": lambda v: "R$ " + european(v),
    "code behind": "{} USD".format,
    "percent": "{}%".format,
    "kilograms": "{} kg".format,
    "degrees": "{}°C".format,
    "area": "{:,} sq ft".format,
    "square": "{} m²".format,
    "rate": "{} mg/dL".format,
    "quoted": '="{}"'.format,
    "speed": "{} miles per hour".format,
    "rent": "${}/mo".format,
    "mixed units": lambda v: f"{v} kg" if abs(v) > 50 else f"{v * 1000:.0f}g",
    "multiples": lambda v: f"${v / 1e6}M" if v > 1e6 else f"${v / 1e3}k" if v > 1e3 else f"${v}",
    "wide digits": lambda v: str(v).translate({48 + i: 0xFF10 + i for i in range(10)}),
    "objects": lambda v: Decimal(str(v)),
    "bytes": lambda v: str(v).encode(),
}


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_a_spelling_is_read_and_used_again(spelling):
    cells = [SPELLINGS[spelling](value) for value in AMOUNTS.tolist()]
    model = fitted(cells[::2])
    assert model.columns_["c"].kind == "number"
    np.testing.assert_allclose(read(model, cells), AMOUNTS)
    np.testing.assert_allclose(read(model, AMOUNTS), AMOUNTS)


@pytest.mark.parametrize("mark", ["#DIV/0!", "#VALUE!", "?", " ", "", "-", "n.a.", "NULL", "####"])
@pytest.mark.parametrize("count", slow_except([30], [1, 30]))
def test_marks_for_no_value_are_missing(mark, count):
    cells = [mark] * count + AMOUNTS[count:].astype(str).tolist()
    for model in (fitted(AMOUNTS), fitted(cells)):
        assert np.isnan(read(model, cells)).sum() == count
    assert model.columns_["c"].missing == {mark: count}


def test_other_words_are_missing_with_a_warning():
    cells = ["refused"] * 12 + AMOUNTS[12:].tolist()
    with pytest.warns(UserWarning, match="column 'c'.*'refused'"):
        model = fitted(cells)
    assert np.isnan(read(model, ["refused"]))
    with pytest.warns(UserWarning, match="column 'c': 'later' is no number"):
        assert np.isnan(read(model, ["later"]))


def test_too_many_strange_cells_are_reported():
    with pytest.warns(UserWarning, match="column") as caught:
        fitted([f"about {v}" if i % 4 == 0 else str(v) for i, v in enumerate(AMOUNTS)])
    assert "column 'c': most cells are numbers" in str(caught[0].message)


def test_measurements_in_an_unknown_spelling_are_not_dropped_in_silence():
    with pytest.warns(UserWarning, match="column 'c': it is dropped|no column") as caught:
        fitted([f"level={value}" for value in AMOUNTS])
    assert "no known number" in str(caught[0].message)


def test_the_decimal_mark_is_decided_once():
    german, english = fitted(["1,5", "2,25", "1.000,5"]), fitted(["1.5", "2.25", "1,000.5"])
    assert read(german, ["1,234", "1.234"]).tolist() == [1.234, 1234]
    assert read(english, ["1,234", "1.234"]).tolist() == [1234, 1.234]
    typed = fitted([1.5, 2.5])
    assert read(typed, ["1.234", "1,234.5", "3,5"]).tolist() == [1.234, 1234.5, 3.5]
    dollars = fitted(["$1", "$2.5"])
    for model, cell in ((german, "1.5"), (english, "1,5"), (typed, "1,234"), (dollars, "€2")):
        with pytest.raises(ValueError, match=f"column 'c': cannot read '{cell}'"):
            read(model, [cell])


@pytest.mark.parametrize(
    "cells, value, doubt",
    [
        (["1,234", "5,678"], 1234, "may have a decimal comma; it is read as 1234"),
        ([*(f"{k}.250 €" for k in range(1, 7)), "950 €"], 1250, "it is read as 1250"),
        (["$5", "€6", "£7"], 5, "mixes"),
        (["5 kg", "6 km", "7 km"], 5, "mixes the units"),
    ],
)
def test_a_doubtful_reading_is_named(cells, value, doubt):
    with pytest.warns(UserWarning, match=f"column 'c': .*{doubt}"):
        assert read(fitted(cells), cells[:1]) == value


def test_thousands_that_read_csv_took_for_decimals_are_noticed():
    amounts = np.random.default_rng(0).integers(100, 9000, 80)
    file = io.StringIO("\n".join(["c", *(f"{v:,}".replace(",", ".") for v in amounts)]))
    with pytest.warns(UserWarning, match="column 'c'.*thousands='.'"):
        fitted(pd.read_csv(file).c)


def test_a_fraction_where_training_had_percentages_is_noticed():
    with pytest.warns(UserWarning, match="column 'c'.*percentages"):
        read(fitted(["20%", "35%", "80%"]), [0.2, 0.35])


@pytest.mark.parametrize(
    "cells",
    [
        ["12A", "12B", "3F", "7C"],
        ["1st", "2nd", "3rd"],
        ["shop 1", "shop 2", "shop 3"],
        ["1Story", "2Story", "1.5Fin", "SLvl"],
        ["10-19", "20-29", "30-39"],
        ["02134", "10001", "94110"],
        ["1.2.3", "2.10.1", "1.0.0"],
        ["Jan", "Feb", "May"],
        ["0", "1", "2", "3+"],
    ],
)
def test_names_with_digits_stay_categories(cells):
    assert fitted(cells * 5).columns_["c"].kind == "category"
