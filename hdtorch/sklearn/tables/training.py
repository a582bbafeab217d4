"""Reads a training table: what each column is, and which observations its rows hold.

1. A column is read alone, as a quantity if it can be, and else as categories.
2. Beside the other columns and the targets, some categories turn out to be identifiers or text,
   and some spellings to be categories of their own.
3. Identical rows are merged, as either copies or independent observations.
"""

import re
from collections.abc import Hashable, Sequence
from dataclasses import replace
from functools import cached_property, partial

import numpy as np
import pandas as pd
import torch

from hdtorch._core.notices import warn_caller
from hdtorch.auto.dependence import Dependence
from hdtorch.auto.observations import Field, Observations
from hdtorch.auto.repeats import Merged, Scale, merge
from hdtorch.auto.rounding import is_constant, levels
from hdtorch.sklearn.tables import category, effects, frames, lists, quantities, text
from hdtorch.sklearn.tables.category import Category
from hdtorch.sklearn.tables.cells import Cells, fold, is_blank, is_no_value
from hdtorch.sklearn.tables.column import Column, Dropped, Presence, Reading
from hdtorch.sklearn.tables.date import Date
from hdtorch.sklearn.tables.notices import some, warn
from hdtorch.sklearn.tables.number import Number
from hdtorch.sklearn.tables.table import Table, convert, naming
from hdtorch.sklearn.tables.text import Text

# These thresholds are judgements. They trade dropping a useful column against fitting noise.
_NEARLY_ALL, _LEAST_IDENTIFIERS = 0.9, 20  # An identifier's distinct values: per row, and in all.
_NOVEL_TEXT = 0.3  # Cells of several words are free text if this share of them occur only once.
_IDENTIFIER_NAME = re.compile(r"(?i:(^|[\W_])id$|^id[\W_]|^unnamed: 0$)|[a-z]I[Dd]$")
_MOST_CLASSES = 20  # Spellings are tested against only the commonest classes, to bound the cost.


class Training:
    """A table as it is read for a fit.

    Args:
        frame: The rows of positive weight.
        labelled: False if the frame only wraps an array.
        targets: Numbers or class codes [n, k]; None for a density.
        scale: What the targets are.
        weights: Of the rows.
        probe: The class that tests whether a column is useful as text.
        dependence: The rows' groups or times.
        as_text: Whether the one column is known to be text.
    """

    def __init__(
        self,
        frame: pd.DataFrame,
        labelled: bool,
        targets: np.ndarray | None,
        scale: Scale,
        weights: np.ndarray,
        probe: type[text.TextProbe],
        dependence: Dependence | None = None,
        as_text: bool = False,
    ) -> None:
        labels = list(frame.columns)
        if len(set(labels)) < len(labels):
            if all(isinstance(label, str) for label in labels):
                raise ValueError("X has two columns of one name")
            labels, labelled = list(range(len(labels))), False
        if labelled and (cause := frames.misreading(labels, has_levels=frame.index.nlevels > 1)):
            warn_caller(f"X may have been misread: {cause}")
        self._labelled, self._targets, self._scale = labelled, targets, scale
        self._weights, self._is_density, self._probe_class = weights, targets is None, probe
        self._dependence = dependence
        self._series = [frames.plain(series) for _, series in frame.items()]
        columns = [self._read_alone(*pair, as_text) for pair in zip(labels, self._series)]
        self._keys = list(map(_keys, columns, self._series))
        self._first_columns, self._first_keys = columns, list(self._keys)
        self.table = Table([self._read_in_context(j, c) for j, c in enumerate(columns)], labelled)
        for j, column in enumerate(self.table.columns):
            if column is not columns[j]:
                self._keys[j] = _keys(column, self._series[j])
        if len(frame) > 1 and all(isinstance(c, Dropped) for c in self.table.columns):
            warn_caller(f"no column of X can be used:\n{self.table.readings}")

    def observations(self, y: np.ndarray) -> Observations:
        """The distinct rows, with one target y [n]."""
        merged = self._merge(self.table.columns, self._keys, y)
        blocks, fields, start = [], [], 0
        for column, series, keys in zip(self.table.columns, self._series, self._keys):
            if isinstance(column, Text):
                blocks.append(convert(column, series.iloc[merged.first]))
                fields.append(Field(start, tokens=column.length))
            else:
                snapped = (distinct[places] for distinct, places in map(levels, keys.T))
                blocks.append(np.stack([values[merged.first] for values in snapped], 1))
                fields += [Field(start + i, count) for i, count in enumerate(column.levels)]
            start += blocks[-1].shape[1]
        x = torch.from_numpy(np.concatenate(blocks, 1))
        return merged.observations(x, y, [fields[j] for j in merged.order])

    def texts(self, y: np.ndarray) -> tuple[list[str], Observations]:
        """For one column of text: the distinct texts, and rows whose `inputs` index them."""
        (column,), (series,) = self.table.columns, self._series
        assert isinstance(column, Text)
        merged = self._merge([column], self._keys, y)
        first = merged.first[np.unique(merged.inputs, return_index=True)[1]]
        data = merged.observations(torch.zeros(len(merged.first), 0), y, [])
        return column.strings(series.iloc[first]), data

    def _read_alone(self, label: Hashable, series: pd.Series, as_text: bool) -> Column:
        with naming(label):
            if as_text:
                return text.learn(label, Cells.of(series), folded=True)
            listed = lists.learn(label, series, self._weights)
            if listed and not (self._is_density and lists.has_few_values(series)):
                if self._is_density and not isinstance(listed, Dropped):
                    warn(label, "it is dropped; for a density, make a column of each item")
                    return Dropped(replace(listed.reading, dropped="a density cannot cover lists"))
                return listed
            if (missing := _missing_if_empty(series)) is not None:
                return Dropped(Reading(label, "empty", "", missing, "it holds no value"))
            found = None
            # Categories by dtype stay so, unless they are too many to have been meant.
            declared = isinstance(series.dtype, pd.CategoricalDtype)
            most = max(self._weights.sum() / 2, _LEAST_IDENTIFIERS)
            are_names = series.nunique() <= most if declared else _are_long_codes(series)
            if not are_names:
                found = quantities.learn(label, series, self._weights, self._labelled)
            if found is None or (self._is_density and found.reading.kind == "boolean"):
                return category.learn(label, series, self._weights, None, self._is_density)
        return replace(found, calendar=not self._is_density) if isinstance(found, Date) else found

    def _read_in_context(self, j: int, column: Column) -> Column:
        label, values, series = column.label, self._keys[j][:, 0], self._series[j]
        if isinstance(column, Text):
            return self._text(j, label)
        if isinstance(column, lists.Vectors | lists.Tags):
            return column
        if isinstance(column, Category):
            if found := self._text_or_identifier(j, column):
                return found
            if len(column.codes) > len(column.values):
                differ = partial(self._differ, Cells.of(series))
                column = category.learn(label, series, self._weights, differ, self._is_density)
            is_flat = len(column.values) == 1 and not column.reading.missing
        elif isinstance(column, Number) and self._is_numbered_identifier(label, values):
            return self._dropped(column, "identifier", "its name and its values mark an identifier")
        else:
            is_flat = not isinstance(column, Dropped) and is_constant(values)
        if is_flat and not self._is_density:
            return self._dropped(column, column.reading.kind, "it is constant")
        return column

    def _dropped(self, column: Column, kind: str, cause: str) -> Column:
        reading = Reading(column.label, kind, "", column.reading.missing, cause)
        if reading.missing and not self._is_density:
            reading = replace(reading, dropped=f"{cause}; only its gaps are used")
            return Presence(reading) if kind == "identifier" else replace(column, reading=reading)
        return Dropped(reading)

    def _is_numbered_identifier(self, label: Hashable, values: np.ndarray) -> bool:
        """Distinct integers could also be times or sizes, so the label must look like an ID too."""
        if not (isinstance(label, str) and _IDENTIFIER_NAME.search(label.strip())):
            return False
        known = ~np.isnan(values)
        counts = np.bincount(levels(values[known])[1], self._shares[known])
        return not (values[known] % 1).any() and _is_new_in_nearly_all(counts)

    def _text_or_identifier(self, j: int, column: Category) -> Column | None:
        if len(column.values) < 8:
            return None
        counts = np.bincount(self._keys[j][:, 0].astype(np.int64), self._shares)
        counts, names = counts[: len(column.values)], sorted(map(fold, column.values))
        is_unique, is_serial = _is_new_in_nearly_all(counts), text.is_serial(names)
        is_novel = (counts < 1.5).sum() >= _NOVEL_TEXT * counts.sum()
        if not (is_unique or is_novel):
            return None
        is_text = not is_serial and text.median_words(names) >= 2
        if self._is_density:
            if is_text and is_unique:
                return self._dropped(column, "text", "a density cannot cover free text")
        # Sequences and addresses have no words, but the targets tell them from random codes.
        elif is_text or (is_unique and not is_serial and self._probe(j).finds_signal()):
            return self._text(j, column.label)
        if is_unique:
            if text.seems_measured(names):
                warn(column.label, f"it is dropped, as {some(names)} is no known number or date")
            return self._dropped(column, "identifier", "it has a new value in nearly every row")
        return None

    def _text(self, j: int, label: Hashable) -> Text:
        return text.learn(label, Cells.of(self._series[j]), not self._probe(j).needs_case())

    def _probe(self, j: int) -> text.TextProbe:
        return self._probe_class(Cells.of(self._series[j]), self._residuals, self._shares)

    def _differ(self, cells: Cells, groups: list[list[list[int]]]) -> np.ndarray:
        """A `category.Differ` that compares the residuals of the spellings."""
        verdicts = np.zeros(len(groups), dtype=bool)
        if tested := [i for i, parts in enumerate(groups) if len(parts) > 1]:
            rows = pd.Series(cells.places).groupby(cells.places).indices
            parts = [[np.concatenate([rows[v] for v in p]) for p in groups[i]] for i in tested]
            verdicts[tested] = effects.differing(parts, self._residuals, self._shares)
        return verdicts

    @cached_property
    def _shares(self) -> np.ndarray:
        """How much of an observation each row is, so that copies cannot sway a choice."""
        y = np.zeros(len(self._weights)) if self._targets is None else self._targets[:, 0]
        return self._merge(self._first_columns, self._first_keys, y).shares(self._weights)

    @cached_property
    def _residuals(self) -> np.ndarray:
        """Of the targets under an additive model; for a density, the numeric columns' ranks."""
        columns, blocks = self._first_columns, self._first_keys
        keys = np.concatenate(blocks, 1)
        ordered = np.array([scale is Scale.NUMBERS for scale in _scales(columns, self._series)])
        if self._targets is None:
            numbers = pd.DataFrame(keys[:, ordered]).rank(method="dense").fillna(0).to_numpy()
            return effects.residuals(keys[:, :0], [], numbers, self._shares)
        targets = self._targets
        if self._scale is Scale.CODES:
            sizes = np.bincount(targets[:, 0].astype(np.int64), self._shares)
            classes = np.argsort(-sizes, kind="stable")[: _MOST_CLASSES if len(sizes) > 2 else 1]
            targets = (targets == classes).astype(np.float64)
        used = np.repeat([not isinstance(c, Text) for c in columns], [b.shape[1] for b in blocks])
        return effects.residuals(keys[:, used], list(ordered[used]), targets, self._shares)

    def _merge(self, columns: list[Column], keys: list[np.ndarray], y: np.ndarray) -> Merged:
        scales = _scales(columns, self._series)
        return merge(
            np.concatenate(keys, 1), scales, y, self._scale, self._weights, self._dependence
        )


def _keys(column: Column, series: pd.Series) -> np.ndarray:
    """Numbers [n, width] that are equal where cells are."""
    if isinstance(column, Text):
        return column.prepared(series).places[:, None].astype(np.float64)
    return convert(column, series)


def _scales(columns: Sequence[Column], series: Sequence[pd.Series]) -> list[Scale]:
    scales = []
    for column, cells in zip(columns, series):
        if isinstance(column, Text | Category):
            values = column.values if isinstance(column, Category) else Cells.of(cells).values
            scales.append(Scale.PROSE if text.is_long(values) else Scale.CODES)
        else:
            scales += [Scale.CODES if count else Scale.NUMBERS for count in column.levels]
    return scales


def _missing_if_empty(series: pd.Series) -> dict[str, int] | None:
    if series.dtype.kind in "fiubcmM":
        return {"NaN": len(series)} if series.isna().all() else None
    cells = Cells.of(series)
    # One word such as "unknown" throughout is no value either, but "none" beside blanks is one.
    alone = len(cells.values) == 1 and cells.places.min() == 0
    is_empty = all(is_blank(v) or (alone and is_no_value(fold(v))) for v in cells.values)
    return cells.count_missing([True] * len(cells.values)) if is_empty else None


def _are_long_codes(series: pd.Series) -> bool:
    """Whether these are integers too long for doubles to tell them apart."""
    if pd.api.types.infer_dtype(series) != "integer" or abs(int(series.dropna().max())) < 2**53:
        return False
    return 2 * series.dropna().astype(float).nunique() <= series.nunique()


def _is_new_in_nearly_all(counts: np.ndarray) -> bool:
    """Whether nearly every observation has its own value, given the count of each value."""
    return len(counts) >= max(_LEAST_IDENTIFIERS, _NEARLY_ALL * counts.sum())
