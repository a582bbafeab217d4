"""Whether the targets show that two spellings of a name are two things."""

import math
from collections.abc import Sequence

import numpy as np

_BINS, _ROWS_A_BIN = 16, 10
_BY_CHANCE = 2e-3  # How often a column's spellings may be told apart when they do not differ.


def residuals(
    keys: np.ndarray, ordered: Sequence[bool], targets: np.ndarray, weights: np.ndarray
) -> np.ndarray:
    """What is left of targets [n, k] by a sum of one-column effects, found by backfitting."""
    left = targets - np.average(targets, 0, weights)
    left /= np.sqrt(np.average(left**2, 0, weights)).clip(min=1e-300)
    groups = []
    for column, is_ordered in zip(keys.T, ordered):
        codes = np.unique(column, return_inverse=True)[1]
        bins = min(_BINS, max(int(weights.sum() / _ROWS_A_BIN), 2))
        if is_ordered and codes.max() >= bins:
            groups.append(codes * bins // (codes.max() + 1))
        elif codes.max() < max(weights.sum() / 5, bins):
            groups.append(codes)
    for codes in groups * 3:
        totals = np.bincount(codes, weights)
        means = np.stack([np.bincount(codes, weights * target) / totals for target in left.T], 1)
        # An effect must explain twice what chance would, or it would eat into the others.
        if totals @ (means**2).sum(1) > 2 * len(totals) * np.average(left**2, 0, weights).sum():
            left -= means[codes]
    return left


def differing(
    groups: Sequence[Sequence[np.ndarray]], targets: np.ndarray, weights: np.ndarray
) -> np.ndarray:
    """For each group, given as the rows of its parts, whether the parts' targets differ."""
    chances = np.array([_chance(parts, targets, weights) for parts in groups])
    if len(groups) >= 4 and (chances < 0.1).mean() > 0.5:  # Spelling matters in this column.
        return np.ones(len(groups), dtype=bool)
    return chances < _BY_CHANCE / len(groups)


def _chance(parts: Sequence[np.ndarray], targets: np.ndarray, weights: np.ndarray) -> float:
    """Of so large a difference between a part and the rest, if the parts are alike.

    Bernstein's term keeps a rare class or a far value in a small part from counting for much.
    """
    rows = np.concatenate(parts)
    total, mean = weights[rows].sum(), np.average(targets[rows], 0, weights[rows])
    variance = np.average((targets[rows] - mean) ** 2, 0, weights[rows])
    reach, largest = np.abs(targets[rows] - mean).max(0), 0.0
    for part in parts:
        size, sums = weights[part].sum(), np.abs(weights[part] @ (targets[part] - mean))
        spread = variance * size * (1 - size / total) + sums * reach / 3
        largest = max(largest, (sums**2 / (spread + 1e-12)).max(initial=0))
    return math.erfc(math.sqrt(largest / 2)) * (len(parts) - 1) * max(targets.shape[1], 1)
