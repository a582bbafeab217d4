"""Columns of categories."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from hdtorch.sklearn.tables.cells import Cells, as_text, canonical, exact, group_by, is_blank, tidy
from hdtorch.sklearn.tables.column import Column, Reading, typed
from hdtorch.sklearn.tables.notices import some, warn
from hdtorch.sklearn.tables.number import ANSWERS

_READ_CSV_TAKES_AS_MISSING = ("NA", "None")
# Says for each group whether its parts are distinct categories. A part indexes `Cells.values`.
Differ = Callable[[list[list[list[int]]]], np.ndarray]


@dataclass
class Category(Column):
    """A category becomes a code. The two after the last are for missing and for unseen values."""

    values: list[Any]  # For each code, its commonest cell.
    codes: dict[str, int]  # By `exact` spelling,
    tidied: dict[str, int] = field(default_factory=dict)  # by `tidy` spelling,
    named: dict[str, int] = field(default_factory=dict)  # and by `canonical` spelling.
    dtype: Any = object

    @property
    def levels(self) -> list[int]:
        return [len(self.values) + 2]

    @property
    def has_numbers(self) -> bool:
        """Whether some category can be given as a bare number."""
        return any(key.lstrip("-").replace(".", "", 1).isdigit() for key in self.codes | self.named)

    def convert(self, column: pd.Series) -> np.ndarray:
        cells = Cells.of(column)
        codes = [self.code(value) for value in cells.values]
        if codes and column.dtype.kind in "fiu" and not self.has_numbers:
            warn(self.label, f"it holds numbers, but its categories are {some(self.values)}")
        return cells.spread(codes, len(self.values))[:, None]

    def code(self, value: Any) -> int:
        if (code := self.codes.get(exact(value))) is not None:
            return code
        if not self.named:  # A model of format 1 knows only exact spellings.
            return len(self.values) + 1
        if (code := self.tidied.get(tidy(value), self.named.get(canonical(value)))) is not None:
            return code
        missing = is_blank(value) or tidy(value) in _READ_CSV_TAKES_AS_MISSING
        return len(self.values) + (not missing)

    def restore(self, numbers: np.ndarray) -> pd.Series:
        blank = next((c for c in self.reading.missing if c in _READ_CSV_TAKES_AS_MISSING), None)
        values = pd.Series([*self.values, blank, None], dtype=object)
        return typed(values.to_numpy()[numbers.astype(np.int64)], self.dtype)


def _missing_values(cells: Cells) -> np.ndarray:
    """Which values mean "missing". "NA" and "None" do only if the column has no other such mark."""
    blank = np.array([is_blank(value) for value in cells.values], dtype=bool)
    if blank.any() or (cells.places < 0).any():
        return blank
    return np.array([tidy(value) in _READ_CSV_TAKES_AS_MISSING for value in cells.values], bool)


def learn(
    label: Hashable, column: pd.Series, weights: np.ndarray, differ: Differ | None, as_spelled: bool
) -> Category:
    """Takes all spellings of a name for one category, unless `differ` tells them apart.

    Codes follow the order of the canonical names, or with `as_spelled` that of the cells.
    """
    cells = Cells.of(column)
    missing, totals = _missing_values(cells), cells.totals(weights)

    def split(group: Sequence[int], key: Callable[[Any], str]) -> list[list[int]]:
        parts = group_by(group, lambda i: key(cells.values[i]))
        return [parts[spelling] for spelling in sorted(parts)]

    def frequency(i: int) -> tuple[float, str]:
        return totals[i], as_text(cells.values[i])

    groups = names = split((~missing).nonzero()[0].tolist(), canonical)
    if differ is not None:
        for key in (tidy, exact):
            parts, merged, groups = [split(group, key) for group in groups], groups, []
            for whole, pieces, are_distinct in zip(merged, parts, differ(parts)):
                groups += pieces if are_distinct else [whole]
    if as_spelled:
        groups.sort(key=lambda group: exact(cells.values[max(group, key=frequency)]))
    code_of = {i: code for code, group in enumerate(groups) for i in group}
    found = Category(
        Reading(label, "category", _describe(cells, names, groups), cells.count_missing(missing)),
        [cells.values[max(group, key=frequency)] for group in groups],
        {exact(value): code_of.get(i, len(groups)) for i, value in enumerate(cells.values)},
        dtype=column.dtype,
    )
    # A new spelling goes to the commonest category that it resembles, which is written last.
    for i in sorted(code_of, key=frequency):
        found.tidied[tidy(cells.values[i])] = found.named[canonical(cells.values[i])] = code_of[i]
    truths = {ANSWERS.get(key): code for key, code in found.named.items()}
    if set(truths) == {0, 1} and len(found.named) == 2:  # Yes and no may come as True and False.
        found.named |= {word: truths[truth] for word, truth in ANSWERS.items()}
        found.named |= {"0": truths[0], "1": truths[1]}
    return found


def _describe(cells: Cells, names: list[list[int]], groups: list[list[int]]) -> str:
    def example(group: list[int]) -> str:
        return some(sorted(as_text(cells.values[i]) for i in group))

    words, kept = [f"{len(groups)} value" + "s" * (len(groups) != 1)], set(map(tuple, groups))
    if merged := [group for group in groups if len(group) > 1]:
        words.append(f"{len(merged)} spelled in several ways ({example(merged[0])})")
    if split := [group for group in names if tuple(group) not in kept]:
        words.append(f"some alike but told apart by training ({example(split[0])})")
    return ", ".join(words)
