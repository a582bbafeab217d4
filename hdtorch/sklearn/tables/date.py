"""Columns of dates."""

import datetime
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from hdtorch.sklearn.tables.calendars import DAY, LAST_YEAR, Instants, Spelled, seconds
from hdtorch.sklearn.tables.cells import Cells, fold, has_digit, is_number
from hdtorch.sklearn.tables.column import Column
from hdtorch.sklearn.tables.notices import some, warn

_YEAR, _HOUR = 365.25 * DAY, 3600.0
_SPREADSHEET_DAY_OF_1970 = 25_569  # Spreadsheets count days from 30 December 1899.


@dataclass
class Date(Column):
    """A date becomes its Unix time, and then its local day of the year, weekday and time of day."""

    calendar: bool = True  # Whether to make the last three.
    zone: datetime.tzinfo | None = None  # Of training, if it had one zone.
    offsets: tuple[float, ...] = ()  # The UTC offsets in training, the commonest first.
    order: str = ""  # Of day and month; empty if training did not show it.
    last_year: int = LAST_YEAR  # The latest that a two-digit year can mean.
    span: tuple[float, float] = (_YEAR, 130 * _YEAR)  # Training's first and last Unix times.
    whole_days: bool = False
    dtype: Any = "datetime64[us]"

    @property
    def levels(self) -> list[int]:
        return [0] * (4 if self.calendar else 1)

    def convert(self, column: pd.Series) -> np.ndarray:
        unix, wall = self._localised(self._instants(column))
        if not self.calendar:
            return unix[:, None]
        days = np.floor(np.nan_to_num(wall) / DAY).astype(np.int64)
        new_year = days.astype("datetime64[D]").astype("datetime64[Y]").astype("datetime64[D]")
        parts = [unix, days - new_year.astype(np.int64) + 1, (days + 3) % 7, wall % DAY]
        return np.where(np.isnan(unix)[:, None], np.nan, np.stack(parts, 1))

    def restore(self, numbers: np.ndarray) -> pd.Series:
        zone = self.zone or (datetime.timezone.utc if self.offsets else None)
        times = as_times(numbers)
        if zone is not None:
            times = times.dt.tz_localize("UTC").dt.tz_convert(zone)
        if self.whole_days:
            is_summer = np.ones(len(times), bool)
            times = times.dt.round("D", ambiguous=is_summer, nonexistent="shift_forward")
        if isinstance(self.dtype, pd.PeriodDtype):
            return times.dt.to_period(self.dtype.freq)
        return times.astype(self.dtype) if getattr(self.dtype, "kind", "") == "M" else times

    def _instants(self, column: pd.Series) -> Instants:
        if (instants := typed_instants(column)) is not None:
            return instants
        if column.dtype.kind in "mbc":
            raise ValueError(f"it holds {column.dtype}, where training had dates")
        if column.dtype.kind in "fiu":
            return self._of_numbers(column.to_numpy(np.float64, na_value=np.nan))
        cells = Cells.of(column)
        spelled = Spelled([fold(value) for value in cells.values])
        order, is_ambiguous = (self.order, False) if self.order else spelled.best_order()
        if is_ambiguous:
            warn(self.label, ambiguous_order(order))
        found = spelled.read(order, self.last_year)
        if bare := [i for i, value in enumerate(cells.values) if is_number(value)]:
            numbered = self._of_numbers(np.array([cells.values[i] for i in bare], dtype=float))
            found.wall[bare], found.offset[bare] = numbered.wall, numbered.offset
        self._check_unread(cells, found.wall, lambda text: has_digit(fold(text)))
        return Instants(cells.spread(found.wall), cells.spread(found.offset))

    def _of_numbers(self, values: np.ndarray) -> Instants:
        """Takes bare numbers in the one unit that puts them near the dates of training."""
        known, unknown = ~np.isnan(values), np.full_like(values, np.nan)
        if not known.any():
            return Instants(unknown, unknown)
        utc = np.zeros_like(values) if self.zone is not None or self.offsets else unknown
        options = [Instants(values / ticks, utc) for ticks in (1, 1e3, 1e6, 1e9)]
        days = values * DAY, (values - _SPREADSHEET_DAY_OF_1970) * DAY, compact_days(values)
        options += [Instants(wall, unknown) for wall in days]
        first, last = self.span
        margin = max(min(last - first, 10 * _YEAR), _YEAR)
        near = [o for o in options if abs(o.wall.clip(first, last) - o.wall)[known].max() <= margin]
        if len(near) > 1:  # In too fine a unit, any number falls in the first days of 1970.
            near = [o for o in near if abs(o.wall[known]).max() >= _YEAR]
        if len(near) != 1:
            raise ValueError(
                f"{some(values[known].tolist())} is a bare number, and no one unit puts it among "
                "the dates of training; pass dates"
            )
        return near[0]

    def _localised(self, instants: Instants) -> tuple[np.ndarray, np.ndarray]:
        """Unix time, and the wall clock in the time zone of training."""
        wall, offset = instants.wall, instants.offset
        naive = np.isnan(offset)
        if self.zone is not None:
            unix = wall - offset
            if naive.any():
                local, is_summer = as_times(wall[naive]), np.ones(naive.sum(), bool)
                local = local.dt.tz_localize(self.zone, is_summer, nonexistent="shift_forward")
                unix[naive] = seconds(local.dt.tz_convert(None))
            local = as_times(unix).dt.tz_localize("UTC").dt.tz_convert(self.zone)
            return unix, seconds(local.dt.tz_localize(None))
        if not self.offsets:
            if (offset[~naive] != 0).any():
                warn(self.label, "training had no time zone, so these dates keep their wall clock")
            return wall, wall
        usual = self.offsets[0]
        unix = wall - np.where(naive, usual, offset)
        # Offsets within an hour are one zone with summer time. Then dates of others are converted.
        foreign = (abs(offset - usual) > _HOUR) & (np.ptp(self.offsets) <= _HOUR)
        if foreign.any() and self.calendar:
            warn(self.label, f"these dates are moved to UTC{usual / _HOUR:+g}, as in training")
        return unix, np.where(foreign, unix + usual, wall)


def typed_instants(column: pd.Series) -> Instants | None:
    """None unless the column's dtype is dates or periods."""
    if isinstance(column.dtype, pd.PeriodDtype):
        column = column.dt.start_time
    if column.dtype.kind != "M":
        return None
    if column.dt.tz is None:
        return Instants(seconds(column), np.full(len(column), np.nan))
    wall = seconds(column.dt.tz_localize(None))
    return Instants(wall, np.round(wall - seconds(column.dt.tz_convert(None))))


def compact_days(values: np.ndarray) -> np.ndarray:
    """The Unix time of numbers such as 20240131; NaN for any other."""
    likely = (values >= 19000101) & (values <= 21001231) & (values == np.floor(values))
    digits = pd.Series(np.where(likely, values, 0).astype(np.int64)).astype(str)
    return seconds(pd.to_datetime(digits, format="%Y%m%d", errors="coerce"))


def as_times(seconds: np.ndarray, kind: str = "datetime64") -> pd.Series:
    """Naive dates or durations, to the microsecond; NaT for NaN and what no date can hold."""
    in_range = np.abs(seconds) < 9e12  # Just under 2⁶³ microseconds.
    ticks = np.round(np.where(in_range, seconds, 0) * 1e6).astype(np.int64)
    return pd.Series(ticks.view(f"{kind}[us]")).where(in_range)


def ambiguous_order(order: str) -> str:
    return (
        f"the order of day and month is ambiguous, and its dates are read {order}; "
        "for another order, convert them with pandas.to_datetime"
    )
