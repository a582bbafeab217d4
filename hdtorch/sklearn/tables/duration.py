"""Columns of durations, and of times of day."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from hdtorch.sklearn.tables.calendars import DAY, seconds
from hdtorch.sklearn.tables.cells import Cells, fold, has_digit, is_number
from hdtorch.sklearn.tables.column import Column
from hdtorch.sklearn.tables.date import as_times
from hdtorch.sklearn.tables.notices import some

_UNITS = {"ns": 1e-9, "µs": 1e-6, "ms": 1e-3, "s": 1.0, "min": 60.0, "h": 3600.0, "days": DAY}
_CLOCK = re.compile(r"(-?)(\d+):([0-5]\d)(?::([0-5]\d(?:\.\d+)?))? ?(?:([ap])\.?m\.?)?")
_TERM = r"\d+(\.\d+)? ?(days?|d|hours?|hrs?|h|minutes?|mins?|m|seconds?|secs?|s|ms)"
# Stricter than pandas, which reads any bare number, and takes "5 m" for minutes.
_WORDED = re.compile(rf"(?![-\d. ]+m$)-?({_TERM},? ?)+(\+?\d+:\d\d:\d\d(\.\d+)?)?")
_ISO = re.compile(r"p(?=\d+d|t\d)(\d+d)?(t(\d+h)?(\d+m)?(\d+(\.\d+)?s)?)?")
_ENOUGH_FOR_A_MEDIAN = 20  # A judgement: the median of fewer is too noisy to pick a unit.


@dataclass
class Duration(Column):
    """A duration becomes its seconds."""

    # The least, median and greatest nonzero magnitude in training. If None, bare numbers are ns.
    sizes: tuple[float, float, float] | None = None
    dtype: Any = "timedelta64[us]"

    def convert(self, column: pd.Series) -> np.ndarray:
        if column.dtype.kind == "m":
            return seconds(column)[:, None]
        if column.dtype.kind in "Mbc":
            raise ValueError(f"it holds {column.dtype}, where training had durations")
        if column.dtype.kind in "fiu":
            return self._of_numbers(column.to_numpy(np.float64, na_value=np.nan))[:, None]
        cells = Cells.of(column)
        values = read([fold(value) for value in cells.values])
        if bare := [i for i, value in enumerate(cells.values) if is_number(value)]:
            values[bare] = self._of_numbers(np.array([cells.values[i] for i in bare], dtype=float))
        self._check_unread(cells, values, has_digit)
        return cells.spread(values)[:, None]

    def restore(self, numbers: np.ndarray) -> pd.Series:
        return as_times(numbers, "timedelta64").astype(self.dtype)

    def _of_numbers(self, values: np.ndarray) -> np.ndarray:
        """Takes bare numbers in the one unit that puts them among the durations of training."""
        sizes = np.abs(values[np.abs(values) > 0])
        if len(sizes) == 0 or self.sizes is None:
            return values * _UNITS["ns"]
        (least, median, greatest), size = self.sizes, np.median(sizes)
        units = [u for u, worth in _UNITS.items() if least / 2 <= size * worth <= 2 * greatest]
        if len(units) > 1 and len(sizes) >= _ENOUGH_FOR_A_MEDIAN:
            units = [u for u in units if 1 / 3 < size * _UNITS[u] / median < 3] or units
        if len(units) != 1 or np.isinf(sizes).any():
            cause = f"it may be in {' or '.join(units)}" if units else "no unit suits training"
            shown = some(sizes.tolist())
            raise ValueError(f"{shown} is a bare number, and {cause}; pass durations")
        return values * _UNITS[units[0]]


def read(texts: Sequence[str]) -> np.ndarray:
    """The seconds in folded cells such as "1h 30min", "01:30" or "9:15 pm"; NaN for others."""
    values, worded = np.full(len(texts), np.nan), {}
    for i, text in enumerate(texts):
        if clock := _CLOCK.fullmatch(text):
            sign, hours, minutes, rest, half = clock.groups()
            hour = int(hours) % 12 + 12 * (half == "p") if half else int(hours)
            values[i] = (3600 * hour + 60 * int(minutes) + float(rest or 0)) * (-1 if sign else 1)
        elif _WORDED.fullmatch(text):
            text = re.sub(r"(hr|min|sec)s", r"\1", text)
            worded[i] = re.sub(r"(?<=[\d ])d\b", "days", text)
        elif _ISO.fullmatch(text):
            worded[i] = text.upper()
    if worded:
        found = pd.to_timedelta(pd.Series(list(worded.values()), dtype=object), errors="coerce")
        values[list(worded)] = seconds(found)
    return values
