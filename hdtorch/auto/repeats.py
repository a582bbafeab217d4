"""Merges identical rows, and decides which repeats are evidence and which are mere copies.

Among few distinct inputs, rows repeat by chance, and each repeat is an observation of its own. A
continuous row cannot come twice by chance, so its copies are one observation with more weight.
Nothing here depends on the order of rows or columns, or on whether copies came as weights.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from enum import Enum
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from hdtorch.auto.observations import Field, Observations
from hdtorch.auto.rounding import levels

FEW = 16  # Up to this many values, a column of numbers counts as discrete.
_ROWS_AN_INPUT = 4  # Fewer are as likely to be copies, as when a table is stacked on itself.
# Of the repeated inputs, the share with several targets that shows repeats to be independent.
_CONFLICTS = 0.25
_CROWD = 10  # Times the usual input's count, which uneven copying does not reach.


class Scale(Enum):
    """What a column's values are."""

    CODES = "categories"
    NUMBERS = "ordered values"
    PROSE = "long texts, which never recur by chance"


@dataclass
class Merged:
    """The distinct rows of a table, sorted so that those of one input are together."""

    first: np.ndarray  # For each, one of the table's rows.
    which: np.ndarray  # For each of the table's rows, the distinct one.
    inputs: np.ndarray  # The number of each one's input, from 0 up.
    weights: np.ndarray  # The total weight of each.
    repeats: np.ndarray  # How many independent observations share that weight; at least 1.
    order: list[int]  # The columns, in an order that follows from what they hold.

    def shares(self, weights: np.ndarray) -> np.ndarray:
        """How much of an observation each of the table's rows is."""
        return weights * (self.repeats / self.weights)[self.which]

    def observations(self, x: Tensor, y: np.ndarray, fields: Sequence[Field]) -> Observations:
        """With the distinct rows x, and the table's targets."""
        arrays = y[self.first], self.weights, self.repeats, self.inputs
        targets, weights, counts, inputs = map(torch.from_numpy, arrays)
        return Observations(x, targets, weights, counts, inputs, fields)


class _Column(NamedTuple):
    values: np.ndarray  # The distinct ones, sorted.
    ranks: np.ndarray  # Each row's place among them.
    scale: Scale

    @property
    def is_fine(self) -> bool:
        return self.scale is Scale.NUMBERS and len(self.values) > FEW

    @property
    def is_rounded(self) -> bool:
        """Whether most values are one step from the next, as counts are."""
        steps = np.diff(self.values[~np.isnan(self.values)])
        return bool(np.median(steps) <= 1.01 * steps.min())

    @property
    def is_continuous(self) -> bool:
        """Whether even its few values look like measurements, and not like levels."""
        if self.scale is Scale.NUMBERS:
            return self.is_fine or (len(self.values) > FEW // 2 and not self.is_rounded)
        return self.scale is Scale.PROSE

    def at(self, rows: np.ndarray) -> "_Column":
        return self._replace(ranks=self.ranks[rows])


def merge(
    keys: np.ndarray, scales: Sequence[Scale], y: np.ndarray, y_scale: Scale, weights: np.ndarray
) -> Merged:
    """Merges rows [n, F] with their targets [n] and positive weights."""
    columns = [_Column(*levels(column), scale) for column, scale in zip(keys.T, scales)]
    target = _Column(*levels(y), y_scale)
    order = _order(columns, target, weights)
    inputs = _numbered([columns[j].ranks for j in order])
    _, first, which = np.unique(_numbered([inputs, target.ranks]), True, True)
    totals = np.bincount(which, weights)
    # Weights that sum to less than the rows, such as shares, do not undo the rows.
    counts = totals / min(weights.mean(), 1.0)
    varying = [column.at(first) for column in columns if len(column.values) > 1]
    repeats = _repeats(varying, target.at(first), inputs[first], counts)
    return Merged(first, which, inputs[first], totals, repeats, order)


def _order(columns: Sequence[_Column], target: _Column, weights: np.ndarray) -> list[int]:
    """Sorts the columns by a hash of their ranks, which no change of spelling or unit moves."""
    rows = 0.5698 * (sum((column.ranks for column in columns), target.ranks) % 1009)
    hashes = [weights @ np.cos(0.7549 * column.ranks + rows) for column in columns]
    return np.argsort(hashes, kind="stable").tolist()


def _repeats(
    columns: Sequence[_Column], target: _Column, inputs: np.ndarray, counts: np.ndarray
) -> np.ndarray:
    """How many of each distinct row's `counts` came by chance: all, or one."""
    conflicted = np.bincount(inputs) > 1  # No copy has another target than its original.
    if conflicted.any():
        counts = counts / _common_factor(counts)
    sizes = np.bincount(inputs, counts)
    recur = conflicted.sum() > _CONFLICTS * (sizes > 1.5).sum()
    # Some inputs may recur though most cannot, as a row of zeros does among measurements.
    crowded = conflicted & (sizes >= _CROWD * np.median(sizes))
    by_chance = crowded[inputs] | recur | _are_few(columns, target, inputs, counts)
    if target.is_fine and conflicted.any():
        by_chance &= _can_recur(target, inputs)
    return np.where(by_chance, counts, 1.0).clip(min=1.0)


def _numbered(ranks: Sequence[np.ndarray]) -> np.ndarray:
    """Each row's place among the distinct rows, in lexical order."""
    places = ranks[0]
    for column in ranks[1:]:
        if places.max() + 1 < len(places) and column.any():
            places = np.unique(places * (column.max() + 1) + column, return_inverse=True)[1]
    return places


def _common_factor(counts: np.ndarray) -> float:
    """How often the whole table was copied: then what would be single rows all come that often."""
    multiples = counts / counts.min()
    stacked = np.allclose(multiples, multiples.round()) and (multiples < 1.5).mean() >= 0.25
    return float(counts.min()) if stacked and len(counts) > FEW else 1.0


def _are_few(
    columns: Sequence[_Column], target: _Column, inputs: np.ndarray, counts: np.ndarray
) -> bool:
    """Whether a new row would most likely repeat one of these inputs."""
    distinct, total = inputs.max() + 1, counts.sum()
    if any(column.is_continuous for column in columns):
        return False
    if distinct <= FEW and total >= distinct**2:
        return True
    is_lookup = [column.scale for column in columns] == [Scale.CODES]
    if (target.is_fine and not is_lookup) or total < _ROWS_AN_INPUT * distinct:
        return False
    # Do the inputs fill their grid? This is the chance of each if the columns were independent.
    chances = np.ones(len(inputs))
    for column in columns:
        chances *= (np.bincount(column.ranks, counts) / total)[column.ranks]
    return bool((chances / np.bincount(inputs)[inputs]).sum() > 0.8)


def _can_recur(target: _Column, inputs: np.ndarray) -> np.ndarray:
    """Whether each row's value of a target with many may come twice for one input.

    Counts may, where an input's targets lie side by side. So may the zeros among claims.
    """
    side_by_side = (np.diff(target.ranks)[np.diff(inputs) == 0] == 1).mean() >= 0.5
    common = np.bincount(target.ranks) > max((inputs.max() + 1) / 5, 1)
    return common[target.ranks] | (side_by_side and target.is_rounded)
