"""Tests whether two spellings of a name have different targets, and so are two categories."""

import math
from collections.abc import Sequence

import numpy as np

# These are judgements. They trade merging two real categories against splitting one.
_MOST_BINS, _ROWS_PER_BIN, _SWEEPS = 16, 10, 3  # Of the additive model.
_SIGNIFICANCE = 2e-3  # How often a column's spellings may be told apart when they do not differ.


def residuals(
    keys: np.ndarray, ordered: Sequence[bool], targets: np.ndarray, weights: np.ndarray
) -> np.ndarray:
    """The residuals of standardised targets [n, k] under an additive model, by backfitting."""
    errors = targets - np.average(targets, 0, weights)
    errors /= np.sqrt(np.average(errors**2, 0, weights)).clip(min=1e-300)
    groups, bins = [], min(_MOST_BINS, max(int(weights.sum() / _ROWS_PER_BIN), 2))
    for column, is_ordered in zip(keys.T, ordered):
        codes = np.unique(column, return_inverse=True)[1]
        if is_ordered and codes.max() >= bins:
            groups.append(codes * bins // (codes.max() + 1))
        elif codes.max() < max(weights.sum() / 5, bins):
            groups.append(codes)
    for codes in groups * _SWEEPS:
        totals = np.bincount(codes, weights)
        means = np.stack([np.bincount(codes, weights * error) / totals for error in errors.T], 1)
        # Keep an effect only if it explains twice what chance would, as Akaike's criterion asks.
        if totals @ (means**2).sum(1) > 2 * len(totals) * np.average(errors**2, 0, weights).sum():
            errors -= means[codes]
    return errors


def differing(
    groups: Sequence[Sequence[np.ndarray]], targets: np.ndarray, weights: np.ndarray
) -> np.ndarray:
    """For each group, given as the rows of its parts, whether the parts' targets differ."""
    p_values = np.array([_p_value(parts, targets, weights) for parts in groups])
    if len(groups) >= 4 and (p_values < 0.1).mean() > 0.5:  # Spelling matters in this column.
        return np.ones(len(groups), dtype=bool)
    return p_values < _SIGNIFICANCE / len(groups)


def _p_value(parts: Sequence[np.ndarray], targets: np.ndarray, weights: np.ndarray) -> float:
    """Of the largest z-score between a part and the rest, with Bonferroni's correction.

    Bernstein's term keeps a rare class or an outlier in a small part from counting for much.
    """
    rows = np.concatenate(parts)
    total, mean = weights[rows].sum(), np.average(targets[rows], 0, weights[rows])
    variance = np.average((targets[rows] - mean) ** 2, 0, weights[rows])
    bound, z_squared = np.abs(targets[rows] - mean).max(0), 0.0
    for part in parts:
        size, sums = weights[part].sum(), np.abs(weights[part] @ (targets[part] - mean))
        sum_variance = variance * size * (1 - size / total) + sums * bound / 3
        z_squared = max(z_squared, (sums**2 / (sum_variance + 1e-12)).max(initial=0))
    return math.erfc(math.sqrt(z_squared / 2)) * (len(parts) - 1) * max(targets.shape[1], 1)
