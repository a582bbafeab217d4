"""Columns whose cells are lists: vectors of numbers, or sets of tags."""

import re
from collections import Counter
from collections.abc import Hashable
from dataclasses import dataclass
from itertools import takewhile
from typing import Any

import numpy as np
import pandas as pd
from torch import Tensor

from hdtorch.sklearn.tables.cells import Cells, canonical, is_blank, is_number
from hdtorch.sklearn.tables.column import Column, Dropped, Reading
from hdtorch.sklearn.tables.notices import some, warn

_MOST_TAGS = 256  # That get a column each. A judgement that bounds the time of a fit.
# Judgements: so few distinct cells, each in so many rows, are names.
_MOST_NAMES, _ROWS_EACH = 50, 4
_QUOTED = re.compile(r"""'((?:[^'\\]|\\.)*)'|"((?:[^"\\]|\\.)*)\"""")


@dataclass
class Vectors(Column):
    """Each component becomes a column of numbers."""

    width: int

    @property
    def levels(self) -> list[int]:
        return [0] * self.width

    def convert(self, column: pd.Series) -> np.ndarray:
        values = np.full((len(column), self.width), np.nan)
        for row, items in zip(values, _lists(column)):
            if len(items) not in (0, self.width):
                raise ValueError(
                    f"a vector has {len(items)} numbers, but training had {self.width}"
                )
            row[: len(items)] = items
        if np.isinf(values).any():
            raise ValueError("it holds infinity")
        return values


@dataclass
class Tags(Column):
    """Each common tag becomes a column of 0 and 1. One more counts all of a cell's tags."""

    places: dict[str, int]  # By `canonical` spelling.

    @property
    def levels(self) -> list[int]:
        return [0] * (len(self.places) + 1)

    def convert(self, column: pd.Series) -> np.ndarray:
        values = np.zeros((len(column), len(self.places) + 1))
        for row, items in zip(values, _lists(column)):
            tags = set(map(canonical, items))
            row[[self.places[tag] for tag in tags if tag in self.places]], row[-1] = 1, len(tags)
        return values


def learn(label: Hashable, column: pd.Series, weights: np.ndarray) -> Column | None:
    """None unless its cells are lists."""
    if column.dtype.kind not in "OV" or isinstance(column.dtype, pd.CategoricalDtype):
        return None
    lists: list[Any] = list(takewhile(lambda items: items is not None, map(_items, column)))
    if len(lists) < len(column) or not (filled := [items for items in lists if len(items)]):
        return None
    # Bins such as "[0, 10]", and a few tuples, are categories.
    first = next(cell for cell, items in zip(column, lists) if len(items))
    is_bin = isinstance(first, str) and isinstance(filled[0], np.ndarray)
    if (is_bin or isinstance(first, tuple)) and has_few_values(column):
        return None
    missing = {"NaN": len(lists) - len(filled)} if len(filled) < len(lists) else {}
    widths, numbers = set(map(len, filled)), [isinstance(items, np.ndarray) for items in filled]
    if all(numbers) and len(widths) == 1:
        return Vectors(Reading(label, "vector", f"{len(filled[0])} numbers", missing), *widths)
    if any(is_number(item) and item % 1 for items in filled for item in items):
        cause = "its vectors differ in length, or hold more than numbers"
        warn(label, f"it is dropped, as {cause}")
        return Dropped(Reading(label, "vector", "", missing, cause))
    totals: Counter[str] = Counter()
    for items, weight in zip(lists, weights):
        totals.update(dict.fromkeys(map(canonical, items), weight))
    common = sorted(totals, key=lambda tag: (-totals[tag], tag))[:_MOST_TAGS]
    if len(common) < len(totals):
        warn(label, f"only the {len(common)} commonest of its {len(totals)} tags are told apart")
    reading = Reading(label, "tags", f"{len(common)} tags, such as {some(common)}")
    return Tags(reading, {tag: place for place, tag in enumerate(common)})


def has_few_values(column: pd.Series) -> bool:
    return len(Cells.of(column).values) <= min(_MOST_NAMES, len(column) / _ROWS_EACH)


def _lists(column: pd.Series) -> list[Any]:
    found = list(map(_items, column))
    if others := [cell for cell, items in zip(column, found) if items is None]:
        raise ValueError(f"training had lists, but {some(others)} is not a list")
    return found


def _items(cell: Any) -> np.ndarray | list[Any] | None:
    """An array for a sequence of numbers, and else a list, which is empty for a missing cell. None
    for what is no list."""
    if isinstance(cell, str) and re.fullmatch(r"(?s)\[[^][]*\]", cell.strip()):
        if (cell := _parsed(cell.strip()[1:-1])) is None:
            return None
    if isinstance(cell, Tensor):
        cell = cell.detach().cpu().double().numpy()
    if isinstance(cell, np.ndarray) and cell.dtype.kind in "fiub" and cell.ndim:
        return np.ma.filled(cell.astype(np.float64), np.nan).ravel()
    if isinstance(cell, set | frozenset):
        return list(cell)
    if isinstance(cell, list | tuple | pd.Series) or getattr(cell, "ndim", 0) == 1:
        are_numbers = all(item is None or type(item) is float or is_number(item) for item in cell)
        return np.array(cell, dtype=np.float64) if are_numbers else list(cell)
    return [] if pd.isna(cell) is True or is_blank(cell) else None


def _parsed(text: str) -> list[Any] | None:
    """Numbers or quoted tags, as Python, JSON or numpy writes them between brackets."""
    if not _QUOTED.sub("", text).strip(", \n"):
        return ["".join(groups) for groups in _QUOTED.findall(text)]
    try:  # numpy writes "..." for the middle of a long array, which is then no vector.
        return [word if word == "..." else float(word) for word in text.replace(",", " ").split()]
    except ValueError:
        return None
