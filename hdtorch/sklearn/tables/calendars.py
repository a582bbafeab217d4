"""Dates as people spell them.

A cell is cut into its clock and its day, and pandas reads the day in stated formats. Left to guess,
it would swap day and month from one cell to the next.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

DAY = 86_400.0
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
# In English, German, French, Spanish, Italian, Portuguese and Dutch. A word may stop early.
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
_CLEAR = (
    *("%Y %m %d", "%d m%m %Y", "m%m %d %Y", "%Y m%m %d", "%d m%m %y", "m%m %d %y"),
    *("%Y %m", "%m %Y", "m%m %Y", "%Y m%m", "%G w %V %u"),
)
ORDERS = {
    "month first": ("%m %d %Y", "%m %d %y"),
    "day first": ("%d %m %Y", "%d %m %y"),
    "year first": ("%y %m %d",),
}
_REWRITES = [
    (re.compile(pattern), replacement)
    for pattern, replacement in (
        (r"^(\d{4})(\d\d)(\d\d)$", r"\1 \2 \3"),
        (r"^(m\d+ \d\d?|\d\d? m\d+)$", r"\1 2000"),  # A day with no year gets a leap year.
        (r"^q ([1-4]) (\d{4})$", r"\2 q \1"),
        (r"^(\d{4}) q ([1-4])$", lambda found: f"{found[1]} {3 * int(found[2]) - 2}"),
        (r"^(\d{4} w \d\d?)$", r"\1 1"),
    )
]


@dataclass
class Instants:
    """Wall-clock seconds since 1970, and the zone's offset in seconds; NaN where unknown."""

    wall: np.ndarray
    offset: np.ndarray


def seconds(times: pd.Series) -> np.ndarray:
    """Of naive dates since 1970, or of durations; NaN for NaT."""
    values = times.to_numpy()
    if values.dtype.kind == "M":
        values = values - np.datetime64(0, "s")
    return values / np.timedelta64(1, "s")


class Spelled:
    """Folded cells, cut up once so that each order of day and month can be tried."""

    def __init__(self, texts: Sequence[str]) -> None:
        days, clocks, offsets = zip(*map(_cut, texts)) if len(texts) else ((), (), ())
        self.clock, self.offset = np.array(clocks, dtype=float), np.array(offsets, dtype=float)
        self.places, distinct = pd.factorize(np.array(days, dtype=object))
        self.days = pd.Series([_words(day) for day in distinct], dtype=object)
        self.lengths = np.array([len(day.split()) for day in self.days])
        self.dotted = any("." in day for day in distinct)

    def read(self, order: str, last_year: int) -> Instants:
        """With no `order`, only the cells that need none. A year of two digits is the latest one
        up to `last_year`."""
        found = np.full(len(self.days), np.nan)
        for form in (*_CLEAR, *ORDERS.get(order, ())):
            if len(left := (np.isnan(found) & (self.lengths == len(form.split()))).nonzero()[0]):
                days = pd.to_datetime(self.days.iloc[left], format=form, errors="coerce")
                if "%y" in form:
                    centuries = (last_year - days.dt.year) // 100
                    for shift in set(centuries.dropna()) - {0}:
                        days = days.mask(
                            centuries == shift, days + pd.DateOffset(years=100 * shift)
                        )
                found[left] = seconds(days)
        return Instants(found[self.places] + self.clock, self.offset)

    def last_year(self, order: str) -> int:
        """Centuries change in the longest run of years that do not occur."""
        early, late = (self.read(order, year).wall for year in (1968, 2068))
        short = late[late - early > 0].astype("datetime64[s]").astype("datetime64[Y]")
        years = np.unique((short.astype(int) + 1970) % 100)
        if len(years) == 0:
            return 2068
        runs = np.diff(years, append=years[0] + 100)
        return 1990 + int(years[runs.argmax()] + runs.max() // 2 - 90) % 100

    def best_order(self) -> tuple[str, bool]:
        """The order that reads the most cells, if one is needed; and whether that is in doubt."""
        if not (self.lengths == 3).any() or not (clear := np.isnan(self.read("", 2068).wall)).any():
            return "", False
        walls = {order: self.read(order, self.last_year(order)).wall[clear] for order in ORDERS}
        most = max(np.isfinite(wall).sum() for wall in walls.values())
        if most == 0:
            return "", False
        orders = [order for order, wall in walls.items() if np.isfinite(wall).sum() == most]
        # Days of the month that are taken for years spread over decades.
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
    if _PLAIN_DAY.fullmatch(day):
        return day.replace("-", " ")
    words = _WORD.findall(_MONTH_AND_YEAR.sub(r"1 \1 \2", day))
    text = " ".join(_MONTHS.get(word, word) for word in words if not _FILLER.fullmatch(word))
    for pattern, replacement in _REWRITES:
        text = pattern.sub(replacement, text)  # type: ignore[call-overload]
    # Version numbers and ranges such as 10-2000 look like dates, but their years give them away.
    years = re.findall(r"\d{3,}", text)
    plausible = all(len(year) == 4 and (year[0] in "12" or year == "9999") for year in years)
    return text if plausible and any(map(str.isdigit, text)) else ""
