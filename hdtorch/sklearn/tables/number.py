"""Columns of numbers and of Booleans."""

from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from hdtorch.sklearn.tables import numerals
from hdtorch.sklearn.tables.cells import Cells, fold, is_number
from hdtorch.sklearn.tables.column import Column, typed
from hdtorch.sklearn.tables.notices import warn

TRUTHS = {"true": 1.0, "false": 0.0}
ANSWERS = {**TRUTHS, "yes": 1.0, "no": 0.0, "y": 1.0, "n": 0.0, "t": 1.0, "f": 0.0}


@dataclass
class Number(Column):
    """Numbers pass as they are, and text is read in the spelling that training had."""

    spelling: numerals.NumberSpelling = field(default_factory=numerals.NumberSpelling)
    dtype: Any = "float64"
    typical: float = 0.0  # The median magnitude in training, if the column came as text.

    def convert(self, column: pd.Series) -> np.ndarray:
        if column.dtype.kind in "cMm":
            kind = "Complex data" if column.dtype.kind == "c" else "times are"
            raise ValueError(f"{kind} not supported in a column of numbers")
        if column.dtype.kind in "fiub":
            values = column.to_numpy(np.float64, na_value=np.nan)
            if "%" in self.spelling.factors and self.typical > 2 and (abs(values) < 1).all():
                warn(self.label, "training had percentages, so a bare 0.5 is taken as 0.5%")
        else:
            cells = Cells.of(column)
            distinct = np.array([self._read(cell) for cell in cells.values])
            self._check_unread(cells, distinct, lambda text: numerals.split(fold(text)))
            values = cells.spread(distinct)
        if np.isinf(values).any():
            raise ValueError("it holds infinity")
        return values[:, None]

    def restore(self, numbers: np.ndarray) -> pd.Series:
        if pd.api.types.is_integer_dtype(self.dtype):
            limits = np.iinfo(getattr(self.dtype, "numpy_dtype", self.dtype))
            numbers = numbers.round().clip(limits.min, limits.max)
        return typed(numbers, self.dtype)

    def _read(self, cell: Any) -> float:
        if is_number(cell):
            return float(cell)
        words, text = ANSWERS if self.reading.kind == "boolean" else TRUTHS, fold(cell)
        return words.get(text, self.spelling.value(numerals.split(text)))


def check_for_lost_thousands(label: Hashable, values: np.ndarray) -> None:
    """Warns if `read_csv` seems to have read 1.250 as 1.25, where it meant 1,250 beside 950."""
    values = np.abs(values[~np.isnan(values)])
    if len(values) == 0 or not 100 <= values.max() < 1000:
        return
    values = np.unique(values)
    whole, others = values[values % 1 == 0], values[values % 1 != 0]
    if min(len(whole), len(others)) < 5 or others.min() < 1:
        return
    over_two_decimals = (others.round(2) != others).mean() > 0.5
    three_decimals = over_two_decimals and np.allclose(others, others.round(3), rtol=0, atol=1e-9)
    if three_decimals and np.median(whole) > 10 * np.median(others):
        warn(
            label,
            f"{others[0]:g} stands beside {whole[-1]:g}, as if points parted thousands; it is read "
            f"as {others[0]:g}. If it means {1000 * others[0]:g}, give read_csv thousands='.'",
        )
