"""Finds out whether a column holds numbers, Booleans, dates or durations, and in what spelling."""

from collections.abc import Hashable
from dataclasses import replace
from itertools import compress

import numpy as np
import pandas as pd

from hdtorch.sklearn.tables import duration, numerals
from hdtorch.sklearn.tables.calendars import DAY, ORDERS, Instants, Spelled, seconds
from hdtorch.sklearn.tables.cells import Cells, as_text, fold, has_digit, is_no_value, is_number
from hdtorch.sklearn.tables.column import Column, Reading
from hdtorch.sklearn.tables.date import Date, ambiguous_order, compact_days, typed_instants
from hdtorch.sklearn.tables.duration import Duration
from hdtorch.sklearn.tables.notices import some, warn
from hdtorch.sklearn.tables.number import TRUTHS, Number, check_for_lost_thousands

# Both are judgements. Raising them finds more quantities, but costs time and risks misreading.
_PROBES = 200  # Cells that are tried first, so that a column of names is not parsed in full.
_MOST_UNREADABLE = 0.1  # The share of the rows of a column of numbers or times.


def learn(label: Hashable, column: pd.Series, weights: np.ndarray, labelled: bool) -> Column | None:
    """The column as a quantity, or None if it is none."""
    if column.dtype.kind not in "fiubcmM" and not isinstance(column.dtype, pd.PeriodDtype):
        return _Untyped(label, Cells.of(column), weights, labelled).learn()
    count = int(column.isna().sum())
    reading = Reading(label, "number", missing={"NaN": count} if count else {})
    if (instants := typed_instants(column)) is not None:
        found = _date(replace(reading, kind="date"), instants, weights)
        return replace(found, zone=getattr(column.dtype, "tz", None), dtype=column.dtype)
    if column.dtype.kind == "m":
        return Duration(replace(reading, kind="duration"), _sizes(seconds(column)), column.dtype)
    if column.dtype.kind == "b":
        return Number(replace(reading, kind="boolean"), dtype=column.dtype)
    number = Number(reading, dtype=column.dtype)
    if labelled:  # Only a frame can have come from read_csv.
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
    instants = Instants(wall, np.full_like(wall, np.nan))
    return _date(replace(reading, kind="date", spelling="YYYYMMDD"), instants, weights)


def _date(reading: Reading, instants: Instants, weights: np.ndarray) -> Date:
    known = ~np.isnan(instants.wall)
    wall, offset, weights = instants.wall[known], instants.offset[known], weights[known]
    totals = pd.Series(weights).groupby(offset).sum().sort_values(ascending=False, kind="stable")
    unix = wall - np.nan_to_num(offset)
    offsets, span = tuple(totals.index.tolist()), (float(unix.min()), float(unix.max()))
    return Date(reading, offsets=offsets, span=span, whole_days=not (wall % DAY).any())


def _sizes(durations: np.ndarray) -> tuple[float, float, float]:
    sizes = np.unique(np.abs(durations[np.abs(durations) > 0]))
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
        self.probes = self.texts[:: len(self.texts) // _PROBES + 1]
        self.near_miss = ""  # A warning, set if most cells read as a quantity, but not enough.

    def learn(self) -> Column | None:
        found = self._boolean()
        if any(map(has_digit, self.probes)):
            found = found or self._duration() or self._number() or self._date()
        if found is None and self.near_miss:
            warn(self.label, f"{self.near_miss}, so it is not read as such")
        return found

    def _reading(self, kind: str, spelling: str, read: np.ndarray) -> Reading | None:
        """None unless enough of the texts were `read`. The others then count as missing, so they
        must be rare, or a few words such as "refused" among many values."""
        unread = some(as_text(value) for value in compress(self.values, ~read))
        are_rare = self.weights[~read].sum() <= _MOST_UNREADABLE * self.weights.sum()
        if not read.any() or not (are_rare or (~read).sum() <= min(3, read.sum() / 5)):
            # Plain digits are no sign of a quantity: among codes they are ticket numbers.
            evidence = sum(not text.isdecimal() for text in compress(self.texts, read))
            if evidence > max(len(read) / 2, 20):
                self.near_miss = f"most cells are {kind}s, but too many are not ({unread})"
            return None
        if unread:
            warn(self.label, f"it is read as {kind}s, with {unread} taken as missing")
        missing = ~self.filled
        missing[self.filled] = ~read
        is_text = any(isinstance(value, str | bytes) for value in self.cells.values)
        return Reading(self.label, kind, spelling * is_text, self.cells.count_missing(missing))

    def _boolean(self) -> Column | None:
        if not set(self.texts) <= {*TRUTHS, "0", "1"} or TRUTHS.keys().isdisjoint(self.texts):
            return None
        reading = self._reading("boolean", "true and false", np.ones(len(self.texts), bool))
        return Number(reading, dtype=np.dtype(bool)) if reading else None

    def _duration(self) -> Column | None:
        if np.isnan(duration.read(self.probes)).all():
            return None
        read = np.isfinite(values := duration.read(self.texts))
        if sum(numerals.split(text) is not None for text in self.texts) > read.sum():
            return None  # "3 days" beside "2 weeks" is better read as a number with a unit.
        reading = self._reading("duration", "as text", read)
        return Duration(reading, _sizes(values)) if reading else None

    def _number(self) -> Column | None:
        if not any(map(numerals.split, self.probes)) or self._is_padded_code():
            return None
        typed = np.array([is_number(value) for value in self.values])
        parts = [None if t else numerals.split(text) for t, text in zip(typed, self.texts)]
        spelled = np.array([part is not None for part in parts])
        spelling, doubts = numerals.guess([part for part in parts if part], self.weights[spelled])
        values = np.array([spelling.value(part) for part in parts])
        values[typed] = [float(value) for value in compress(self.values, typed)]
        # "2024 Q1" and "5 May" look like a number with a unit, but are dates.
        if any(p and p.unit for p in parts) and (date := self._date(np.isfinite(values).sum())):
            return date
        if not (reading := self._reading("number", spelling.description, ~np.isnan(values))):
            return None
        if self.labelled and (date := _compact_date(reading, values, self.weights)):
            return date
        for doubt in doubts:
            warn(self.label, doubt)
        return Number(reading, spelling, typical=float(np.nanmedian(np.abs(values))))

    def _is_padded_code(self) -> bool:
        """Whether the cells are like postal codes: of one length, zero-padded, and recurring."""
        digits = [text for text in self.texts if text.isdecimal()]
        padded = any(text[0] == "0" for text in digits) and len(set(map(len, digits))) == 1
        recur = self.weights.sum() >= 2 * len(self.texts)
        return padded and len(digits[0]) >= 5 and len(digits) == len(self.texts) and recur

    def _date(self, least_read: int = 0) -> Column | None:
        probes = Spelled(self.probes)
        if all(np.isnan(probes.read(order).wall).all() for order in ORDERS):
            return None
        spelled = Spelled(self.texts)
        order, is_ambiguous = spelled.best_order()
        instants = spelled.read(order, last_year := spelled.last_year(order))
        read = np.isfinite(instants.wall)
        if read.sum() < least_read:
            return None
        example = min(as_text(value) for value in compress(self.values, read))
        words = ", ".join(filter(None, [order, f"as in {example!r}"]))
        if not (reading := self._reading("date", words, read)):
            return None
        if is_ambiguous:
            warn(self.label, ambiguous_order(order))
        return replace(_date(reading, instants, self.weights), order=order, last_year=last_year)
