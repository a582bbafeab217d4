"""A typical row of a table, repeated while one of its columns runs through its values."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd

from hdtorch.sklearn.tables import frames
from hdtorch.sklearn.tables.column import Column
from hdtorch.sklearn.tables.table import Table, convert

_STEPS, _MOST_CATEGORIES = 200, 30  # Enough for a smooth line, and few enough to label.


def sweep_column(table: Table, x: Any, key: Hashable) -> tuple[Any, np.ndarray, str]:
    """Returns the rows in the form of x, the column's value in each, and a label for an axis."""
    x = frames.densified(frames.to_pandas(x))
    is_frame = isinstance(x, pd.DataFrame)
    frame = x if is_frame else pd.DataFrame(np.asarray(x, dtype=object)).infer_objects()
    (place,) = table.places([key], "column")
    found = [cells.reset_index(drop=True) for cells in table.matched(frame, is_frame, "the model")]
    column, kind = table.columns[place], table.columns[place].reading.kind
    if column.reading.dropped:
        raise ValueError(f"the model does not use {column.label!r}: {column.reading.dropped}")
    if kind in ("vector", "tags"):
        raise ValueError(f"the column {column.label!r} holds lists, which no axis can show")
    values = _values(column, found[place])
    if values.empty:
        raise ValueError(f"x has no value in the column {column.label!r}")
    parts = [c.iloc[[_typical_row(one, c)] * len(values)] for one, c in zip(table.columns, found)]
    parts[place] = values
    rows = pd.concat([cells.reset_index(drop=True) for cells in parts], axis=1, keys=table.labels)
    along = convert(column, values)[:, 0] if _is_ordered(column) else values.to_numpy(str)
    return (
        rows if is_frame and table.labelled else rows.to_numpy(),
        (1e3 * along).astype("datetime64[ms]") if kind == "date" else along,
        f"{column.label}, in seconds" if kind == "duration" else str(column.label),
    )


def _is_ordered(column: Column) -> bool:
    return column.reading.kind in ("number", "date", "duration") and not column.reading.dropped


def _known(column: Column, cells: pd.Series) -> pd.Series:
    """The cells that are not missing, sorted if they are numbers or times."""
    if not _is_ordered(column):
        return cells.dropna()
    numbers = convert(column, cells)[:, 0]
    return cells.iloc[numbers.argsort()[: np.isfinite(numbers).sum()]]


def _typical_row(column: Column, cells: pd.Series) -> int:
    """The index of the median or the commonest value, or of a missing one if most are missing."""
    known = _known(column, cells)
    if len(known) < len(cells) / 2:
        return cells.index.difference(known.index)[0]
    if _is_ordered(column):
        return known.index[len(known) // 2]
    codes = known.astype(str).factorize()[0]
    return known.index[(codes == np.bincount(codes).argmax()).argmax()]


def _values(column: Column, cells: pd.Series) -> pd.Series:
    known = _known(column, cells)
    if not _is_ordered(column):
        return pd.Series(known.value_counts().loc[lambda n: n > 0].index[:_MOST_CATEGORIES])
    known = known.drop_duplicates()
    if known.dtype.kind == "f" and (known % 1 != 0).any():
        return pd.Series(np.linspace(known.min(), known.max(), _STEPS))
    return known.iloc[np.linspace(0, len(known) - 1, min(len(known), _STEPS)).round().astype(int)]
