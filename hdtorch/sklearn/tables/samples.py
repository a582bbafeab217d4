"""Draws a density's samples as rows of numbers and codes, and recognises such rows as input."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from hdtorch.sklearn.tables.category import Category
from hdtorch.sklearn.tables.column import Column, Dropped
from hdtorch.sklearn.tables.notices import warn
from hdtorch.sklearn.tables.table import Table

_MOST_ROUNDS = 100  # Only so that rejection sampling ends.


def is_unseen(column: Column, codes: np.ndarray) -> np.ndarray:
    """Which codes are of a category that training lacks."""
    if isinstance(column, Category) and column.named:
        return codes >= len(column.values) + bool(column.reading.missing)
    return np.zeros(len(codes), dtype=bool)


def draw(table: Table, sample: Callable[[int], np.ndarray], count: int) -> np.ndarray:
    """Draws again where a row has a category that training lacks, since no value stands for it."""
    x = sample(count)
    for _ in range(_MOST_ROUNDS):
        unknown = np.any([is_unseen(column, codes) for column, codes in zip(table.columns, x.T)], 0)
        if not unknown.any():
            break
        x[unknown] = sample(int(unknown.sum()))
    x[:, [isinstance(column, Dropped) for column in table.columns]] = np.nan
    return x


def decoded(table: Table, frame: pd.DataFrame) -> np.ndarray | None:
    """The frame as encoded rows, if it holds floats with codes where categories belong."""
    if frame.shape[1] != len(table.columns) or any(dtype.kind != "f" for dtype in frame.dtypes):
        return None
    x = frame.to_numpy(np.float64, copy=True)
    pairs = [(c, cells) for c, cells in zip(table.columns, x.T) if isinstance(c, Category)]
    if not pairs or not all(np.isin(cells, range(c.levels[0])).all() for c, cells in pairs):
        return None
    if all(column.has_numbers for column, _ in pairs):  # These may be the categories themselves.
        for column, cells in pairs:
            codes = column.convert(pd.Series(cells))[:, 0]
            if (codes > len(column.values)).any() and (codes != cells).any():
                raise ValueError(
                    f"column {column.label!r} seems to hold codes, as from sample, but its "
                    "categories are numbers too; pass a DataFrame, as from sample(as_frame=True)"
                )
            if (codes != cells).any():
                message = "its numbers are taken as its categories, and not as their codes"
                warn(column.label, message)
        return None
    if np.isinf(x).any():
        raise ValueError("X holds infinity")
    x[:, [isinstance(column, Dropped) for column in table.columns]] = 0
    return x
