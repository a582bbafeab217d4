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

from hdtorch.auto.dependence import Dependence
from hdtorch.auto.observations import Field, Observations
from hdtorch.auto.rounding import levels

# The thresholds in this file are judgements. They trade counting copies as evidence, which
# overfits, against ignoring real repeats, which underfits.
FEW = 16  # Up to this many values, a column of numbers counts as discrete.
_ROWS_PER_INPUT = 4  # Fewer are as likely to be copies, as when a table is stacked on itself.
_CONFLICTS = 0.25  # Repeats are independent if this share of repeated inputs have several targets.
_CROWD = 10  # An input with this many times the median count is taken to recur by chance.


class Scale(Enum):
    """What a column's values are."""

    CODES = "categories"
    NUMBERS = "ordered values"
    PROSE = "long texts, which never recur by chance"


@dataclass
class Merged:
    """The distinct rows of a table, sorted so that those of one input are together."""

    first: np.ndarray  # For each, the index of its first occurrence in the table.
    which: np.ndarray  # For each of the table's rows, the index of its distinct row.
    inputs: np.ndarray  # For each, the index of its input among the distinct inputs.
    weights: np.ndarray  # The total weight of each.
    repeats: np.ndarray  # How many independent observations share that weight; at least 1.
    order: list[int]  # The columns, in an order that depends only on their contents.
    dependence: Dependence  # Of the table's rows.

    def shares(self, weights: np.ndarray) -> np.ndarray:
        """How much of an observation each of the table's rows is."""
        return weights * (self.repeats / self.weights)[self.which]

    def observations(self, x: Tensor, y: np.ndarray, fields: Sequence[Field]) -> Observations:
        """Joins the distinct rows x with their targets, taken from those of the table, y [n]."""
        arrays = y[self.first], self.weights, self.repeats, self.inputs
        targets, weights, counts, inputs = map(torch.from_numpy, arrays)
        more = {name: torch.from_numpy(v[self.first]) for name, v in self.dependence.items()}
        return Observations(x, targets, weights, counts, inputs, fields, **more)


class _Column(NamedTuple):
    values: np.ndarray  # The distinct ones, sorted.
    ranks: np.ndarray  # Each row's index among them.
    scale: Scale

    @property
    def has_many_values(self) -> bool:
        return self.scale is Scale.NUMBERS and len(self.values) > FEW

    @property
    def is_rounded(self) -> bool:
        """Whether most values are one step from the next, as counts are."""
        steps = np.diff(self.values[~np.isnan(self.values)])
        return bool(np.median(steps) <= 1.01 * steps.min())

    @property
    def is_continuous(self) -> bool:
        """Whether its values look like measurements, and not like a few levels."""
        if self.scale is Scale.NUMBERS:
            return self.has_many_values or (len(self.values) > FEW // 2 and not self.is_rounded)
        return self.scale is Scale.PROSE


def merge(
    keys: np.ndarray,
    scales: Sequence[Scale],
    y: np.ndarray,
    y_scale: Scale,
    weights: np.ndarray,
    dependence: Dependence | None = None,
) -> Merged:
    """Merges rows [n, F] with their targets [n] and positive weights, within a group or a time."""
    columns = [_Column(*levels(column), scale) for column, scale in zip(keys.T, scales)]
    columns += [_Column(*levels(ranks), Scale.CODES) for ranks in (dependence or {}).values()]
    target = _Column(*levels(y), y_scale)
    order = _order(columns, target, weights)
    inputs = _row_ranks([columns[j].ranks for j in order])
    rows = _row_ranks([inputs, target.ranks])
    _, first, which = np.unique(rows, return_index=True, return_inverse=True)
    totals = np.bincount(which, weights)
    # Weights with a mean below 1, such as shares, are scaled up so that each row still counts.
    counts = totals / min(weights.mean(), 1.0)
    varying = [c._replace(ranks=c.ranks[first]) for c in columns if len(c.values) > 1]
    repeats = _repeats(varying, target._replace(ranks=target.ranks[first]), inputs[first], counts)
    order = [j for j in order if j < keys.shape[1]]
    return Merged(first, which, inputs[first], totals, repeats, order, dependence or {})


def _order(columns: Sequence[_Column], target: _Column, weights: np.ndarray) -> list[int]:
    """Sorts the columns by an arbitrary hash of their ranks, so units and spelling do not count."""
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
    if target.has_many_values and conflicted.any():
        by_chance &= _can_recur(target, inputs)
    return np.where(by_chance, counts, 1.0).clip(min=1.0)


def _row_ranks(ranks: Sequence[np.ndarray]) -> np.ndarray:
    """Each row's index among the distinct rows, in lexicographic order."""
    places = ranks[0]
    for column in ranks[1:]:
        if places.max() + 1 < len(places) and column.any():
            places = np.unique(places * (column.max() + 1) + column, return_inverse=True)[1]
    return places


def _common_factor(counts: np.ndarray) -> float:
    """How often the whole table was copied: the least count, if it is common and divides all."""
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
    if (target.has_many_values and not is_lookup) or total < _ROWS_PER_INPUT * distinct:
        return False
    # Do the inputs fill their grid? This is the chance of each if the columns were independent.
    chances = np.ones(len(inputs))
    for column in columns:
        chances *= (np.bincount(column.ranks, counts) / total)[column.ranks]
    return bool((chances / np.bincount(inputs)[inputs]).sum() > 0.8)


def _can_recur(target: _Column, inputs: np.ndarray) -> np.ndarray:
    """For a target with many values, whether each row's may occur twice for one input by chance.

    Counts may, if an input's targets are adjacent. So may a common value, such as a claim of 0.
    """
    side_by_side = (np.diff(target.ranks)[np.diff(inputs) == 0] == 1).mean() >= 0.5
    common = np.bincount(target.ranks) > max((inputs.max() + 1) / 5, 1)
    return common[target.ranks] | (side_by_side and target.is_rounded)
