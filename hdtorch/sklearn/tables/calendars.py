"""Dates as people spell them.

A cell is split into its time and its day, and pandas parses the day with explicit formats. Left to
guess, it would swap day and month from one cell to the next.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

DAY = 86_400.0
LAST_YEAR = 2068  # The latest that a year of two digits can mean to strptime.
_CLOCK = re.compile(
    r"""(?:^|(?<=\d)t|(?<=\d{4}):|[\ ,_])(?P<hour>\d{1,2})
    (?:[:h](?P<minute>\d\d)(?::(?P<second>\d\d(?:[.,]\d+)?))?|(?=\ ?[ap]\.?m\b))
    (?:\ ?(?P<half>[ap])\.?m\b\.?)?
    (?:\ ?(?P<utc>z|utc|gmt)(?![a-z]))?
    (?:\ ?(?P<sign>[-+])(?P<hours>\d{1,2}):?(?P<minutes>\d\d)?(?![\d/.-]))?
    (?:\ (?:[a-z]{1,3}[sd]t|[cew]et|uhr|[a-z]+/[a-z_/]+)\b)?(?:\ ?[(\[][^)\]]*[)\]])?""",
    re.VERBOSE,
)
_PLAIN_DAY = re.compile(r"[12]\d{3}-\d\d-\d\d")  # The commonest spelling, which takes a short cut.
_COMPACT = re.compile(r"^(\d{8})[t ]?(\d\d)(\d\d)(\d\d)(?=$|[-+z.])")
_DOTTED_CLOCK = re.compile(r"^(\d+[-/.]\d+[-/.]\d+)[ t](\d\d?)(?:\.(\d\d))?(?:\.(\d\d))?$")
_MONTH_AND_YEAR = re.compile(r"^([a-z]{3})[-'](\d\d)$")
_WORD = re.compile(r"\d+|[^\W\d_]+")
# In English, German, French, Spanish, Italian, Portuguese and Dutch. A name may be abbreviated.
_MONTH_NAMES = """january januar janvier enero gennaio janeiro januari jänner
february februar février febrero febbraio fevereiro februari
march märz mars marzo março maart mrz mrt
april avril abril aprile
may mai mayo maggio maio mei
june juni juin junio giugno junho
july juli juillet julio luglio julho
august août agosto augustus
september septembre septiembre settembre setembro
october oktober octobre octubre ottobre outubro
november novembre noviembre novembro
december dezember décembre diciembre dicembre dezembro"""
_MONTHS = {
    word[:length]: f"m{month}"
    for month, line in enumerate(_MONTH_NAMES.splitlines(), 1)
    for word in line.split()
    for length in range(3, len(word) + 1)
}
_FILLER = re.compile(
    r"(mon|tues?|wed(nes)?|thu(rs?)?|fri|sat(ur)?|sun)(day)?|st|nd|rd|th|er|of|de|at|the|[年月日년월일]"
)
# Formats of a day after `_words`, which writes a named month as m1 to m12.
_UNAMBIGUOUS = (
    *("%Y %m %d", "%d m%m %Y", "m%m %d %Y", "%Y m%m %d", "%d m%m %y", "m%m %d %y"),
    *("%Y %m", "%m %Y", "m%m %Y", "%Y m%m", "%G w %V %u"),
)
ORDERS = {
    "month first": ("%m %d %Y", "%m %d %y"),
    "day first": ("%d %m %Y", "%d %m %y"),
    "year first": ("%y %m %d",),
}
_REWRITES: list[tuple[re.Pattern[str], Any]] = [
    (re.compile(r"^(\d{4})(\d\d)(\d\d)$"), r"\1 \2 \3"),
    (re.compile(r"^(m\d+ \d\d?|\d\d? m\d+)$"), r"\1 2000"),  # A day with no year gets a leap year.
    (re.compile(r"^q ([1-4]) (\d{4})$"), r"\2 q \1"),
    (re.compile(r"^(\d{4}) q ([1-4])$"), lambda found: f"{found[1]} {3 * int(found[2]) - 2}"),
    (re.compile(r"^(\d{4} w \d\d?)$"), r"\1 1"),
]


@dataclass
class Instants:
    """Wall-clock seconds since 1970, and the zone's offset in seconds; NaN where unknown."""

    wall: np.ndarray
    offset: np.ndarray


def seconds(times: pd.Series) -> np.ndarray:
    """Durations in seconds, or naive dates in seconds since 1970; NaN for NaT."""
    values = times.to_numpy()
    if values.dtype.kind == "M":
        values = values - np.datetime64(0, "s")
    return values / np.timedelta64(1, "s")


class Spelled:
    """Case-folded dates, split once so that each order of day and month can be tried."""

    def __init__(self, texts: Sequence[str]) -> None:
        days, clocks, offsets = zip(*map(_cut, texts)) if len(texts) else ((), (), ())
        self.clock, self.offset = np.array(clocks, dtype=float), np.array(offsets, dtype=float)
        self.places, distinct = pd.factorize(np.array(days, dtype=object))
        self.days = pd.Series([_words(day) for day in distinct], dtype=object)
        self.lengths = np.array([len(day.split()) for day in self.days])
        self.dotted = any("." in day for day in distinct)

    def read(self, order: str, last_year: int = LAST_YEAR) -> Instants:
        """Parses the cells, or with an empty `order` only the unambiguous ones. A two-digit year
        falls in the century that ends with `last_year`."""
        found = np.full(len(self.days), np.nan)
        for form in (*_UNAMBIGUOUS, *ORDERS.get(order, ())):
            if len(left := (np.isnan(found) & (self.lengths == len(form.split()))).nonzero()[0]):
                days = pd.to_datetime(self.days.iloc[left], format=form, errors="coerce")
                if "%y" in form:
                    shifts = (last_year - days.dt.year) // 100 * 100
                    for shift in set(shifts.dropna()) - {0}:
                        days = days.mask(shifts == shift, days + pd.DateOffset(years=shift))
                found[left] = seconds(days)
        return Instants(found[self.places] + self.clock, self.offset)

    def last_year(self, order: str) -> int:
        """The pivot for two-digit years: the middle of the longest gap between those that occur."""
        early, late = (self.read(order, year).wall for year in (LAST_YEAR - 100, LAST_YEAR))
        two_digit = late[late - early > 0].astype("datetime64[s]").astype("datetime64[Y]")
        years = np.unique((two_digit.astype(int) + 1970) % 100)
        if len(years) == 0:
            return LAST_YEAR
        gaps = np.diff(years, append=years[0] + 100)
        return 1990 + int(years[gaps.argmax()] + gaps.max() // 2 - 90) % 100

    def best_order(self) -> tuple[str, bool]:
        """The order that parses the most cells, if one is needed; and whether another would do."""
        if not (self.lengths == 3).any() or not (left := np.isnan(self.read("").wall)).any():
            return "", False
        walls = {order: self.read(order, self.last_year(order)).wall[left] for order in ORDERS}
        most = max(np.isfinite(wall).sum() for wall in walls.values())
        if most == 0:
            return "", False
        orders = [order for order, wall in walls.items() if np.isfinite(wall).sum() == most]
        # An order that mistakes days for years spreads the dates over decades.
        spans = {order: np.nanmax(walls[order]) - np.nanmin(walls[order]) for order in orders}
        orders = [o for o in orders if spans[o] <= 2 * min(spans.values()) + 366 * DAY]

        def rank(order: str) -> tuple[bool, bool]:
            monthly = (pd.to_datetime(walls[order], unit="s").dropna().day == 1).all()
            return monthly, order == ("day first" if self.dotted else "month first")

        best = max(orders, key=rank)
        return best, any((abs(walls[order] - walls[best]) > 0).any() for order in orders)


def _cut(text: str) -> tuple[str, float, float]:
    """The day's text, the seconds into it, and the zone's offset."""
    if _PLAIN_DAY.fullmatch(text):
        return text, 0.0, np.nan
    text = _COMPACT.sub(r"\1 \2:\3:\4", text)
    if dotted := _DOTTED_CLOCK.match(text):
        text = "{} {}:{}:{}".format(*dotted.groups("00"))
    if not (found := _CLOCK.search(text)):
        return text, 0.0, np.nan
    hour, minute = int(found["hour"]), int(found["minute"] or 0)
    if found["half"]:
        hour = hour % 12 + 12 * (found["half"] == "p")
    clock = 3600 * hour + 60 * minute + float((found["second"] or "0").replace(",", "."))
    offset = 0.0 if found["utc"] else np.nan
    if found["sign"]:
        offset = 3600 * int(found["hours"]) + 60 * int(found["minutes"] or 0)
        offset *= -1 if found["sign"] == "-" else 1
    day = f"{text[: found.start()]} {text[found.end() :]}".strip()
    return day, clock if clock <= DAY and minute < 60 else np.nan, offset


def _words(day: str) -> str:
    """The day's numbers and month, separated by spaces; empty if it cannot be a date."""
    if _PLAIN_DAY.fullmatch(day):
        return day.replace("-", " ")
    words = _WORD.findall(_MONTH_AND_YEAR.sub(r"1 \1 \2", day))
    text = " ".join(_MONTHS.get(word, word) for word in words if not _FILLER.fullmatch(word))
    for pattern, replacement in _REWRITES:
        text = pattern.sub(replacement, text)
    # Version numbers and ranges such as 10-2000 look like dates, but their years give them away.
    years = re.findall(r"\d{3,}", text)
    plausible = all(len(year) == 4 and (year[0] in "12" or year == "9999") for year in years)
    return text if plausible and any(map(str.isdigit, text)) else ""
