"""From arrays and DataFrames, as people have them, to one tensor of doubles."""

import numbers
from typing import Any

import numpy as np
import pandas as pd
import torch
from sklearn.utils import check_array
from torch import Tensor

_DATE_PARTS = 4  # The time, the day of the year, the day of the week, and the hour.
_INFERRED = {
    **dict.fromkeys(
        ("floating", "integer", "mixed-integer-float", "decimal", "boolean", "empty"), "number"
    ),
    **dict.fromkeys(("datetime64", "datetime", "date"), "date"),
    **dict.fromkeys(("timedelta64", "timedelta"), "duration"),
}


def as_frame(x: Any, estimator: Any, least_rows: int) -> pd.DataFrame:
    if hasattr(x, "to_pandas"):
        x = x.to_pandas()
    if isinstance(x, pd.DataFrame):
        if len(x) < least_rows or x.shape[1] == 0:
            raise ValueError(f"X must have at least one row and one column, got shape {x.shape}")
        return x
    if isinstance(x, Tensor):
        x = x.detach().cpu().double().numpy()
    if isinstance(x, list | tuple) and np.asarray(x).dtype.kind == "U":
        x = np.array(x, dtype=object)  # Or numpy would make text of the numbers beside it.
    options = {"ensure_all_finite": False, "ensure_min_samples": least_rows, "input_name": "X"}
    return pd.DataFrame(check_array(x, dtype=None, estimator=estimator, **options), copy=False)


def _key(value: Any) -> str:
    """1, 1.0 and "1" name one category, since a column's dtype may differ between batches."""
    if isinstance(value, numbers.Real) and float(value).is_integer():
        return str(int(float(value)) if isinstance(value, float) else int(value))  # type: ignore[call-overload]
    return str(value)


def _levels(column: pd.Series) -> tuple[np.ndarray, list[str]]:
    """Each row's place among the distinct keys, or -1 if it is missing; and those keys."""
    try:
        places, values = pd.factorize(column)
    except TypeError:
        places, values = pd.factorize(column.map(str, na_action="ignore"))
    return places, [_key(value) for value in values]


class Table:
    """The columns seen in training. Numbers pass, with NaN where missing. A date becomes its Unix
    time and its places in the calendar. A category becomes a code, with one code for missing
    values and one for categories that training did not see."""

    def __init__(self, frame: pd.DataFrame, calendar: bool = True) -> None:
        self.names = list(frame.columns) if all(isinstance(c, str) for c in frame.columns) else None
        if self.names and len(set(self.names)) < len(self.names):
            raise ValueError("X has two columns of one name")
        self.date_parts = _DATE_PARTS if calendar else 1
        self.kinds: list[str] = []
        self.categories: dict[int, dict[str, int]] = {}
        self.levels: list[int] = []
        for j in range(frame.shape[1]):
            column = frame.iloc[:, j]
            kind = _INFERRED.get(pd.api.types.infer_dtype(column, skipna=True), "category")
            if kind == "number" and not calendar and pd.api.types.infer_dtype(column) == "boolean":
                kind = "category"
            self.kinds.append(kind)
            if kind == "category":
                keys = sorted(set(_levels(column)[1]))
                self.categories[j] = {key: code for code, key in enumerate(keys)}
                self.levels.append(len(keys) + 2)
            else:
                self.levels += [0] * (self.date_parts if kind == "date" else 1)

    def to_tensor(self, frame: pd.DataFrame, owner: str) -> Tensor:
        if self.names and all(isinstance(c, str) for c in frame.columns):
            if absent := [name for name in self.names if name not in frame.columns]:
                raise ValueError(f"X lacks the columns {absent}, which {owner} was fitted on")
            frame = frame[self.names]
        if frame.shape[1] != len(self.kinds):
            raise ValueError(
                f"X has {frame.shape[1]} features, but {owner} is expecting {len(self.kinds)} "
                "features as input."
            )
        columns = []
        for j in range(len(self.kinds)):
            try:
                columns += self._convert(j, frame.iloc[:, j])
            except (TypeError, ValueError) as error:
                raise ValueError(
                    f"X has a bad value in column {frame.columns[j]!r}: {error}"
                ) from None
        return torch.from_numpy(np.stack(columns, 1).astype(np.float64, copy=False))

    def _convert(self, j: int, column: pd.Series) -> list[np.ndarray]:
        if self.kinds[j] == "category":
            codes, (places, keys) = self.categories[j], _levels(column)
            return [
                np.array([*(codes.get(key, len(codes) + 1) for key in keys), len(codes)])[places]
            ]
        if self.kinds[j] == "date":
            when = pd.to_datetime(column, utc=True)
            seconds = (when - pd.Timestamp(0, tz="UTC")).dt.total_seconds()
            parts = [seconds, when.dt.day_of_year, when.dt.day_of_week, seconds % 86_400]
        elif self.kinds[j] == "duration":
            parts = [pd.to_timedelta(column).dt.total_seconds()]
        elif column.dtype.kind == "c":
            raise ValueError("Complex data not supported")
        else:
            parts = [column]
        arrays = [part.to_numpy(np.float64, na_value=np.nan) for part in parts[: self.date_parts]]
        if np.isinf(arrays[0]).any():
            raise ValueError("it holds infinity")
        return arrays
