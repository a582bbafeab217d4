"""Places a column's knots: close together where it has many rows, or where its density jumps."""

import numpy as np
import torch
from torch import Tensor

from hdtorch.auto.tuning.curves import wide_gaps

# These are judgements, which trade a factor's resolution for time and memory.
COUNT = 128
_MOST_QUANTILES, _ROWS_PER_QUANTILE = 64, 6  # The first knots are quantiles.
_NEAR_BOUND = 0.5 ** np.arange(1, 8)  # Fractions of the cell at a bound, where scores diverge.
_UNEVEN = 3.0  # A cell this many times as wide as one beside it is split.
_SPLITS_PER_ROUND = 12


def place_knots(values: Tensor, weights: Tensor, low: float, high: float) -> tuple[Tensor, float]:
    """The knots for values within the bounds, and the span of the values without any wide gaps."""
    values, order = values.sort()
    shares, gaps = weights[order] / weights.sum(), values.diff()
    wide = wide_gaps(gaps, shares) if len(values) > 2 and gaps.min() > 0 else order[:0]
    span = float(gaps.index_fill(0, wide, 0.0).sum()) or min(high - low, 1.0)
    x, cdf = values.numpy(), (shares.cumsum(0) - shares / 2).numpy()
    even = np.linspace(0, 1, min(_MOST_QUANTILES, len(x) // _ROWS_PER_QUANTILE + 2))
    levels = (even + 1 - np.cos(np.pi * even)) / 3  # Closer in the tails.
    inner = np.unique(x[np.searchsorted(cdf, levels).clip(max=len(x) - 1)])
    inner = inner[(inner > low) & (inner < high)]
    inner = inner if len(inner) else np.array([_interior_point(low, high, span)])
    below, above = -_knots_above(-inner[0], -low, span), _knots_above(inner[-1], high, span)
    knots = np.unique(np.concatenate([below, inner, above]))
    while len(knots) < COUNT:
        knots = _split_cells(knots, np.interp(knots, x, cdf), span)
    return torch.from_numpy(knots), span


def _interior_point(low: float, high: float, span: float) -> float:
    if np.isfinite(high - low):
        return (low + high) / 2
    return low + span if np.isfinite(low) else high - span


def _knots_above(last: float, high: float, span: float) -> np.ndarray:
    if np.isinf(high):
        return np.array([last + max(span / 2, 1e-6 * abs(last))])
    return high - (high - last) * _NEAR_BOUND


def _split_cells(knots: np.ndarray, cdf: np.ndarray, span: float) -> np.ndarray:
    """Splits the most uneven cells next to their narrow neighbours, or else halves the largest."""
    widths = np.diff(knots)
    before, after = np.append(np.inf, widths[:-1]), np.append(widths[1:], np.inf)
    beside, half = np.minimum(before, after), widths / 2
    is_uneven = widths > _UNEVEN * beside
    step = np.where(is_uneven, np.minimum(np.sqrt(beside) * np.sqrt(widths), half), half)
    new = np.where(before < after, knots[:-1] + step, knots[1:] - step)
    size = (np.diff(cdf) + 1e-4) * np.minimum(widths / span, 1)
    priority = np.where(is_uneven, np.log(widths / beside), size)
    priority[(new <= knots[:-1]) | (new >= knots[1:])] = -1
    count = min(_SPLITS_PER_ROUND, COUNT - len(knots), max(is_uneven.sum(), len(knots) // 8 + 1))
    return np.unique(np.concatenate([knots, new[np.argsort(-priority, kind="stable")[:count]]]))
