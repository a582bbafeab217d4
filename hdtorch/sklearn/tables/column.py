"""What every kind of column offers, and what `columns_` says of it."""

from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from hdtorch.sklearn.tables.cells import Cells, as_text, fold, is_blank, is_no_value
from hdtorch.sklearn.tables.notices import some, warn


@dataclass(frozen=True, repr=False)
class Reading:
    """How one column was read.

    Attributes:
        name: Its label, or its position in an array.
        kind: "number", "boolean", "date", "duration", "category", "text", "vector", "tags",
            "identifier" or "empty".
        spelling: How its text is read; empty if it came typed.
        missing: The training cells that were taken as missing, and how often each occurs.
        dropped: Why it is not used; empty if it is.
    """

    name: Hashable
    kind: str
    spelling: str = ""
    missing: Mapping[str, int] = field(default_factory=dict)
    dropped: str = ""

    def __repr__(self) -> str:
        cells = [f"{cell!r} × {count}" for cell, count in self.missing.items()]
        missing = "missing: " + ", ".join(cells[:6]) + ", …" * (len(cells) > 6) if cells else ""
        dropped = self.dropped and f"dropped: {self.dropped}"
        return "; ".join(filter(None, [self.kind, self.spelling, missing, dropped]))


class Readings(dict[Hashable, Reading]):
    """A `Reading` for each label, which prints one to a line."""

    def __repr__(self) -> str:
        width = max((len(str(label)) for label in self), default=0)
        return "\n".join(f"{label!s:{width}}  {reading}" for label, reading in self.items())


@dataclass
class Column:
    """One column of training, which turns any later batch of it into numbers."""

    reading: Reading

    @property
    def label(self) -> Hashable:
        return self.reading.name

    @property
    def levels(self) -> list[int]:
        """For each column that `convert` makes: its number of codes, or 0 if it is numeric."""
        return [0]

    def convert(self, column: pd.Series) -> np.ndarray:
        """[n, len(levels)], with NaN for a missing number."""
        raise NotImplementedError

    def restore(self, numbers: np.ndarray) -> pd.Series:
        """From the first column that `convert` makes back to the type that training had."""
        raise NotImplementedError

    def _check_unread(self, cells: Cells, read: np.ndarray, is_value: Callable[[str], Any]) -> None:
        """Warns that new cells which were `read` as NaN count as missing.

        It raises if training had no text, or if `is_value` holds for one. That is a value in
        another spelling, so the rest of the batch may have been misread.
        """
        kind, spelling = self.reading.kind, self.reading.spelling
        texts = (as_text(cells.values[i]) for i in np.isnan(read).nonzero()[0])
        new = [t for t in texts if t not in self.reading.missing and not is_no_value(fold(t))]
        misspelled = list(filter(is_value, new))
        if misspelled or (new and not spelling):
            hint = spelling and f" as in training ({spelling})"
            raise ValueError(f"cannot read {some(misspelled or new)} as a {kind}{hint}")
        if new:
            warn(self.label, f"{some(new)} is no {kind}, and is taken as missing")


@dataclass
class Dropped(Column):
    """A column that is not used. It may hold anything later, or be absent."""

    levels = [1]

    def convert(self, column: pd.Series) -> np.ndarray:
        return np.zeros((len(column), 1))

    def restore(self, numbers: np.ndarray) -> pd.Series:
        return pd.Series(np.nan, range(len(numbers)))


@dataclass
class Presence(Column):
    """An identifier that some rows lack. Its values say nothing, but having one may."""

    levels = [2]

    def convert(self, column: pd.Series) -> np.ndarray:
        cells = Cells.of(column)
        absent = [as_text(v) in self.reading.missing or is_blank(v) for v in cells.values]
        return cells.spread(absent, 1.0)[:, None]


def typed(numbers: Any, dtype: Any) -> pd.Series:
    """A series of that dtype, unless a value is missing and the dtype cannot hold NaN."""
    series = pd.Series(numbers)
    plain = isinstance(dtype, np.dtype) and dtype.kind in "iub"
    return series if plain and series.isna().any() else series.astype(dtype)
