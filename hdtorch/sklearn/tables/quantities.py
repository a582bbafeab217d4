"""Finds out whether a column holds numbers, Booleans, dates or durations, and in what spelling."""

from collections.abc import Hashable
from dataclasses import replace
from itertools import compress

import numpy as np
import pandas as pd

from hdtorch.sklearn.tables import duration, numerals
from hdtorch.sklearn.tables.calendars import DAY, ORDERS, Instants, Spelled
from hdtorch.sklearn.tables.cells import Cells, as_text, fold, is_no_value, is_number
from hdtorch.sklearn.tables.column import Column, Reading, is_readable
from hdtorch.sklearn.tables.date import Date, compact_days, order_in_doubt, typed_moments
from hdtorch.sklearn.tables.duration import Duration
from hdtorch.sklearn.tables.notices import some, warn
from hdtorch.sklearn.tables.number import TRUTHS, Number, check_for_lost_thousands

_PROBES = 200  # Cells that are tried first, to spare a column of names a full reading.


def learn(label: Hashable, column: pd.Series, weights: np.ndarray, labelled: bool) -> Column | None:
    """The column as a quantity, or None if it is none."""
    if column.dtype.kind not in "fiubcmM" and not isinstance(column.dtype, pd.PeriodDtype):
        return _Untyped(label, Cells.of(column), weights, labelled).learn()
    count = int(column.isna().sum())
    reading = Reading(label, "number", missing={"NaN": count} if count else {})
    if (moments := typed_moments(column)) is not None:
        found = _date(replace(reading, kind="date"), moments, weights)
        return replace(found, zone=getattr(column.dtype, "tz", None), dtype=column.dtype)
    if column.dtype.kind == "m":
        found_seconds = Duration(reading).convert(column)[:, 0]
        return Duration(replace(reading, kind="duration"), _sizes(found_seconds), column.dtype)
    if column.dtype.kind == "b":
        return Number(replace(reading, kind="boolean"), dtype=column.dtype)
    number = Number(reading, dtype=column.dtype)
    if labelled:  # An array is not what read_csv leaves.
        check_for_lost_thousands(label, values := number.convert(column)[:, 0])
        return _compact_date(reading, values, weights) or number
    return number


def _compact_date(reading: Reading, values: np.ndarray, weights: np.ndarray) -> Date | None:
    """Numbers such as 20240131 as dates, if there are too many for that to be chance."""
    known = values[~np.isnan(values)]
    if len(known) == 0 or known.min() < 19000101 or len(np.unique(known // 100)) < 3:
        return None
    wall = compact_days(values)
    if np.isfinite(wall).sum() < len(known) or len(np.unique(known)) < 5:
        return None
    moments = Instants(wall, np.full_like(wall, np.nan))
    return _date(replace(reading, kind="date", spelling="YYYYMMDD"), moments, weights)


def _date(reading: Reading, moments: Instants, weights: np.ndarray) -> Date:
    known = ~np.isnan(moments.wall)
    wall, offset, weights = moments.wall[known], moments.offset[known], weights[known]
    offsets = pd.Series(weights).groupby(offset).sum().sort_values(ascending=False, kind="stable")
    unix = wall - np.nan_to_num(offset)
    return Date(
        reading,
        offsets=tuple(offsets.index.tolist()),
        span=(float(unix.min()), float(unix.max())),
        whole_days=not (wall % DAY).any(),
    )


def _sizes(seconds: np.ndarray) -> tuple[float, float, float]:
    sizes = np.unique(np.abs(seconds[np.abs(seconds) > 0]))
    least, median, greatest = np.quantile(sizes, [0, 0.5, 1]).tolist() if len(sizes) else (0, 0, 0)
    return least, median, greatest


class _Untyped:
    """A column of text or of Python objects. Its `texts` are the cells that hold some value."""

    def __init__(self, label: Hashable, cells: Cells, weights: np.ndarray, labelled: bool) -> None:
        self.label, self.cells, self.labelled = label, cells, labelled
        folded = [fold(value) for value in cells.values]
        self.filled = np.array([not is_no_value(text) for text in folded], dtype=bool)
        self.texts = list(compress(folded, self.filled))
        self.values = list(compress(cells.values, self.filled))
        self.weights = cells.totals(weights)[self.filled]
        self.doubt = ""  # Set where many cells, but too few, read as a quantity.

    def learn(self) -> Column | None:
        if not self.texts:
            return None
        found = self._boolean()
        if any(character.isdigit() for text in self._probes() for character in text):
            found = found or self._duration() or self._number() or self._date()
        if found is None and self.doubt:
            warn(self.label, f"{self.doubt}, so it is not read as such")
        return found

    def _probes(self) -> list[str]:
        return self.texts[:: len(self.texts) // _PROBES + 1]

    def _reading(self, kind: str, spelling: str, read: np.ndarray) -> Reading | None:
        """If enough of the texts were read. The others then count as missing."""
        unread = some(as_text(value) for value in compress(self.values, ~read))
        if not is_readable(read, self.weights):
            # Whole numbers among codes are codes, as among ticket numbers.
            telling = sum(not text.isdecimal() for text in compress(self.texts, read))
            if telling > max(len(read) / 2, 20):
                self.doubt = f"most cells are {kind}s, but too many are not ({unread})"
            return None
        if unread:
            warn(self.label, f"it is read as {kind}s, with {unread} taken as missing")
        missing = ~self.filled
        missing[self.filled] = ~read
        is_text = any(isinstance(value, str | bytes) for value in self.cells.values)
        return Reading(self.label, kind, spelling * is_text, self.cells.census(missing))

    def _boolean(self) -> Column | None:
        read = np.array([text in TRUTHS for text in self.texts])
        if not all(text in (*TRUTHS, "0", "1") for text in self.texts) or not read.any():
            return None
        reading = self._reading("boolean", "true and false", np.ones_like(read))
        return Number(reading, dtype=np.dtype(bool)) if reading else None

    def _duration(self) -> Column | None:
        if np.isnan(duration.read(self._probes())).all():
            return None
        seconds = duration.read(self.texts)
        if self._reads_as_numbers().sum() > np.isfinite(seconds).sum():  # "3 days", "2 weeks"
            return None
        reading = self._reading("duration", "as text", np.isfinite(seconds))
        return Duration(reading, _sizes(seconds)) if reading else None

    def _reads_as_numbers(self) -> np.ndarray:
        return np.array([numerals.split(text) is not None for text in self.texts])

    def _number(self) -> Column | None:
        if not any(map(numerals.split, self._probes())) or self._is_padded_code():
            return None
        typed = np.array([is_number(value) for value in self.values])
        parts = [None if t else numerals.split(text) for t, text in zip(typed, self.texts)]
        spelled = np.array([part is not None for part in parts])
        guess = numerals.guess([part for part in parts if part], self.weights[spelled])
        values = np.array(
            [
                float(v) if t else guess.spelling.value(p)
                for v, t, p in zip(self.values, typed, parts)
            ]
        )
        # "2024 Q1" and "5 May" have a number in front, but no unit.
        if any(part and part.unit for part in parts) and (date := self._date(values)):
            return date
        if not (reading := self._reading("number", guess.spelling.description, ~np.isnan(values))):
            return None
        if self.labelled and (date := _compact_date(reading, values, self.weights)):
            return date
        typical = float(np.nanmedian(np.abs(values)))
        return Number(reading, guess.adopt(self.label), typical=typical)

    def _is_padded_code(self) -> bool:
        """Postal codes and their kin keep their zeros, and recur."""
        digits = [text for text in self.texts if text.isdecimal()]
        padded = any(text[0] == "0" for text in digits) and len(set(map(len, digits))) == 1
        recur = self.weights.sum() >= 2 * len(self.texts)
        return padded and len(digits[0]) >= 5 and len(digits) == len(self.texts) and recur

    def _date(self, rivals: np.ndarray | None = None) -> Column | None:
        """`rivals` are the cells as numbers; dates must then be no fewer."""
        probes = Spelled(self._probes())
        if all(np.isnan(probes.read(order, 2068).wall).all() for order in ORDERS):
            return None
        spelled = Spelled(self.texts)
        order, in_doubt = spelled.best_order()
        moments = spelled.read(order, last_year := spelled.last_year(order))
        read = np.isfinite(moments.wall)
        if rivals is not None and read.sum() < np.isfinite(rivals).sum():
            return None
        example = min(as_text(value) for value in compress(self.values, read))
        words = ", ".join(filter(None, [order, f"as in {example!r}"]))
        if not (reading := self._reading("date", words, read)):
            return None
        if in_doubt:
            warn(self.label, order_in_doubt(order))
        return replace(_date(reading, moments, self.weights), order=order, last_year=last_year)
