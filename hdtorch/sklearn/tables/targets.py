"""Targets for regression, which may be spelled as text or be times, and labels for classes."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from hdtorch.sklearn.tables import frames, quantities
from hdtorch.sklearn.tables.cells import Cells, fold, group_by
from hdtorch.sklearn.tables.column import Column
from hdtorch.sklearn.tables.date import Date
from hdtorch.sklearn.tables.duration import Duration
from hdtorch.sklearn.tables.notices import some, warn


@dataclass
class Target:
    """One column of y. Dates and durations are fitted as counts of their dtype's unit."""

    column: Column

    @classmethod
    def learn(cls, series: pd.Series) -> "Target":
        refuse_missing(series)
        label = series.name if isinstance(series.name, str) else "y"
        found = quantities.learn(label, frames.plain(series), np.ones(len(series)), False)
        if found is None:
            raise ValueError(f"y must hold numbers, dates or durations, got {some(series)}")
        return cls(found)

    @property
    def is_time(self) -> bool:
        return isinstance(self.column, Date | Duration)

    @property
    def _unit(self) -> Any:
        dtype: Any = getattr(self.column, "dtype", None)
        if getattr(dtype, "kind", "") not in ("m", "M"):
            return "us"
        return getattr(dtype, "unit", None) or np.datetime_data(dtype)[0]

    def numbers(self, series: pd.Series) -> np.ndarray:
        try:
            values = self.column.convert(frames.plain(series))[:, 0]
        except (TypeError, ValueError) as error:
            raise ValueError(f"y has a bad value: {error}") from None
        refuse_missing(series, np.isnan(values))
        return values * (np.timedelta64(1, "s") / np.timedelta64(1, self._unit)) ** self.is_time

    def present(self, values: np.ndarray, as_spread: bool = False) -> Any:
        """Predictions in y's type; with `as_spread`, dates give durations. Infinity gives NaT."""
        if not self.is_time:
            return values
        in_range = np.abs(values) < 9e18  # Just under 2⁶³.
        ticks = np.where(in_range, values, 0).round().astype(np.int64).view(f"m8[{self._unit}]")
        ticks[~in_range] = np.timedelta64("NaT", "s")
        if as_spread or not isinstance(self.column, Date):
            return ticks
        dates = ticks.view(f"M8[{self._unit}]")
        if self.column.zone is None and not self.column.offsets:
            return dates
        return pd.DatetimeIndex(dates, tz="UTC").tz_convert(self.column.zone or "UTC")


def refuse_missing(series: pd.Series, missing: np.ndarray | None = None) -> None:
    missing = series.isna().to_numpy() if missing is None else missing
    if missing.any():
        first = int(missing.argmax())
        raise ValueError(
            f"y contains NaN or a missing value in {missing.sum()} of its {len(series)} rows, "
            f"first {series.iloc[first]!r} at position {first}; drop those rows"
        )


def labels(y: np.ndarray) -> np.ndarray:
    """Checks class labels, and gives Python objects that are not text a proper dtype."""
    refuse_missing(series := pd.Series(y, dtype=y.dtype if y.dtype == object else None))
    if y.dtype.kind in "OU":
        distinct = Cells.of(series).values
        if not all(isinstance(label, str) for label in distinct):
            if any(isinstance(label, str) for label in distinct):
                raise ValueError(f"y mixes text with other labels: {some(distinct, 6)}")
            return series.infer_objects().to_numpy()
        if blank := [label for label in distinct if not label.strip()]:
            warn("y", f"the blank label {blank[0]!r} is a class; if it is missing, drop its rows")
        groups = group_by(range(len(distinct)), lambda i: fold(distinct[i])).values()
        if alike := [distinct[i] for group in groups if len(group) > 1 for i in group]:
            cause = "labels that differ only in spaces or composition, or in case"
            warn("y", f"{cause}, are classes of their own: {some(alike, 6)}")
    return y
