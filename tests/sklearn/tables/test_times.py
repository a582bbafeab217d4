"""Dates and durations: as text, with zones, as bare numbers, and as targets."""

import datetime

import numpy as np
import pandas as pd
import pytest

from hdtorch.sklearn import HDRegressor
from tests.sklearn.tables.support import fitted, read, unix

pytestmark = pytest.mark.usefixtures("hasty")
MINUTES = pd.to_timedelta(np.random.default_rng(0).integers(1_000_000, size=40), unit="min")
TIMES = pd.Series(pd.Timestamp("2023-01-01") + MINUTES)
DAYS = TIMES.dt.floor("D")


@pytest.mark.parametrize(
    "form",
    [
        "%Y-%m-%d",
        "%Y/%m/%d",
        "%d/%m/%Y",
        "%m/%d/%Y",
        "%d.%m.%Y",
        "%d-%m-%y",
        "%m/%d/%y",
        "%y-%m-%d",
        "%Y%m%d",
        "%d %B %Y\n    ",
        "%B %d, %Y",
        "%d-%b-%y",
        "%d%b%Y",
        "%A, %dth of %b. %Y",
        "%Y年%m月%d日",
        "%G-W%V-%u",
        "%Y-%m-%d %H:%M\n    ",
        "%Y-%m-%dT%H:%M:%S.%f",
        "%Y-%m-%dT%H:%M:%SZ",
        "%d/%m/%Y %H:%M",
        "%m/%d/%Y %I:%M:%S %p",
        "%H:%M %d.%m.%Y\n    ",
        "%a %b %d %H:%M:%S %Y",
        "%a, %d %b %Y %H:%M:%S GMT",
        "%Y%m%dT%H%M%S",
        "%b %d, %Y at %I:%M%p\n    ",
        "%d/%b/%Y:%H:%M:%S +0000",
        "%d-%m-%Y %H.%M.%S",
        "%Y-%m-%d %H:%M:%S EST",
    ],
)
def test_a_spelling_of_dates_is_read_and_used_again(form):
    truth = unix(TIMES if "%M" in form else DAYS)
    cells = TIMES.dt.strftime(form.strip())
    model = fitted(cells)
    assert model.columns_["c"].kind == "date"
    np.testing.assert_array_equal(read(model, cells), truth)
    early = (TIMES.dt.day <= 12).to_numpy()  # These alone could be read either way.
    np.testing.assert_array_equal(read(model, cells[early]), truth[early])


@pytest.mark.parametrize(
    "cells, first",
    [
        (["2023-04", "2023-05"], "2023-04-01"),
        (["Apr 2023", "May 2023"], "2023-04-01"),
        (["Feb 29", "3 March"], "2000-02-29"),
        (["2023-04-01 13", "2023-04-02 09:00 Europe/Paris"], "2023-04-01 13:00"),
        (["Apr-23", "May-23"], "2023-04-01"),
        (["2023Q2", "2023-Q3", "Q4 2023"], "2023-04-01"),
        (["3. März 2023", "1er août 2023", "5 de mayo de 2023"], "2023-03-03"),
        (["5/1/2023", "2023-02-01 10:00", "25/3/2023 9:05", "?"], "2023-01-05"),
        ([f"25/12/{year % 100:02}" for year in range(1950, 2005)], "1950-12-25"),
        ([datetime.date(2023, 4, 1), "#REF!", pd.Timestamp("2023-05-01")], "2023-04-01"),
        (pd.period_range("2023-04", periods=3, freq="M"), "2023-04-01"),
        (DAYS.dt.strftime("%Y%m%d").astype(int), DAYS[0]),
        pytest.param(
            ["2023-04-01", "9999-12-31", "2023-05-01"],
            "2023-04-01",
            marks=pytest.mark.skipif(pd.__version__ < "3", reason="its dates end in 2262"),
        ),
    ],
)
def test_other_dates(cells, first):
    assert read(fitted(cells), cells)[0] == unix([pd.Timestamp(first)])


@pytest.mark.parametrize(
    "cells, order, first",
    [
        (["03/04/2023", "05/06/2023"], "month first", "2023-03-04"),
        (["03.04.2023", "05.06.2023"], "day first", "2023-04-03"),
        (["01/04/2023", "01/05/2023"], "day first", "2023-04-01"),
    ],
)
def test_an_ambiguous_order_is_named(cells, order, first):
    with pytest.warns(UserWarning, match=f"column 'c': .*ambiguous.*{order}"):
        model = fitted(cells)
    assert read(model, cells)[0] == unix([pd.Timestamp(first)])
    assert order in model.columns_["c"].spelling


def test_later_dates_in_another_order_are_refused_or_named():
    with pytest.raises(ValueError, match=r"column 'c': cannot read '12/25/2023'.*day first"):
        read(fitted(DAYS.dt.strftime("%d/%m/%Y")), ["01/02/2023", "12/25/2023"])
    with pytest.warns(UserWarning, match="column 'c': .*ambiguous"):
        read(fitted(DAYS), ["01/02/2023"])
    np.testing.assert_array_equal(read(fitted(DAYS), DAYS.dt.strftime("%d/%m/%Y")), unix(DAYS))


def test_zoned_dates_keep_their_local_calendar_in_every_form():
    local = TIMES.dt.tz_localize("UTC").dt.tz_convert("Australia/Sydney")
    wall = local.dt.tz_localize(None)
    hour = 3600 * wall.dt.hour + 60 * wall.dt.minute
    expected = np.stack([unix(TIMES), wall.dt.day_of_year, wall.dt.day_of_week, hour], 1)
    forms = [local, local.astype(str), local.astype(object)]
    for trained in forms:
        for given in forms + [local.dt.tz_convert("UTC"), wall, unix(TIMES)] * (trained is local):
            found = fitted(trained).to_tensor(pd.DataFrame({"c": given}))
            np.testing.assert_array_equal(found, expected)
    with pytest.warns(UserWarning, match=r"column 'c': .*moved to UTC\+1[01]"):
        read(fitted(local.astype(str)), local.dt.tz_convert("UTC"))
    with pytest.warns(UserWarning, match="column 'c': training had no time zone"):
        np.testing.assert_array_equal(read(fitted(wall), local), unix(wall))


def test_a_bare_number_takes_the_unit_that_puts_it_among_the_dates():
    model, truth = fitted(DAYS), unix(DAYS)
    days, compact = truth / 86_400, DAYS.dt.strftime("%Y%m%d").astype(int)
    for numbers in (truth, truth * 1e3, truth * 1e9, days, days + 25_569, compact):
        np.testing.assert_array_equal(read(model, numbers), truth)
    for cells in ([2023], [3.5], [True], MINUTES):
        with pytest.raises(ValueError, match="column 'c'"):
            read(model, cells)
    with pytest.raises(ValueError, match="column 'c': times are not"):
        read(fitted(truth), DAYS)


def test_a_bare_number_takes_the_unit_that_puts_it_among_the_durations():
    model = fitted(pd.to_timedelta(np.linspace(1, 2, 20), unit="h"))
    assert [read(model, [v]).item() for v in (1.5, 90, 5400, 5.4e12)] == pytest.approx([5400] * 4)
    wide = fitted(pd.to_timedelta(np.linspace(1, 240, 20), unit="h"))
    with pytest.raises(ValueError, match=r"column 'c'.*may be in h or days"):
        read(wide, [5])


@pytest.mark.parametrize(
    "cells",
    [
        ["01:30", "13:00"],
        ["1:30:00", "26:00:05"],
        ["1:30 AM", "1:30 PM"],
        ["0 days 01:30:00", "-1 days +23:00:00"],
        ["1h 30min", "45 mins", "2d 3h"],
        ["90 minutes", "2 hours"],
        ["PT1H30M", "P1DT2H"],
        [datetime.time(1, 30), datetime.time(17)],
        [datetime.timedelta(minutes=90), "?", datetime.timedelta(days=2)],
    ],
)
def test_durations_as_text(cells):
    model = fitted(cells)
    assert model.columns_["c"].kind == "duration" and read(model, cells)[0] == 5400


@pytest.mark.parametrize("kind", ["duration", "nanoseconds", "date", "zoned", "text"])
def test_targets_that_are_times_come_back_as_times(kind):
    x = np.linspace(0, 1, 60)[:, None]
    y = pd.Series(pd.to_timedelta(3600 * (1 + x[:, 0]).round(2), unit="s"))
    start = pd.Timestamp("2024-03-01", tz="Asia/Tokyo" if kind == "zoned" else None)
    y = {"duration": y, "nanoseconds": y.astype("m8[ns]")}.get(kind, start + y)
    given = y.astype(str) if kind == "text" else y
    model = HDRegressor(random_state=0).fit(x, given)
    (mean, std), (low, high) = model.predict(x, return_std=True), model.predict_interval(x)
    assert (y - mean).abs().max() < pd.Timedelta(3, "min") and std.max() < pd.Timedelta(3, "min")
    assert ((low <= y) & (y <= high)).mean() > 0.9 and model.score(x, given) > 0.99
    with pytest.raises(
        ValueError, match=r"y contains NaN or a missing value in 1 of .* position 3"
    ):
        model.fit(x, given.mask(given.index == 3))
