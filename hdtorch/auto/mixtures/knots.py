"""Where a column's factors are tabulated: closely where its rows are many or its density jumps."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from hdtorch.auto.tuning.curves import wide_gaps

COUNT = 128
_MOST_QUANTILES, _ROWS_A_QUANTILE = 64, 6
_NEAR_BOUND = 0.5 ** np.arange(1, 8)  # Of the first cell. A score runs to infinity there.
_UNEVEN = 3.0  # A cell this many times as wide as one beside it is cut.
_CUTS_A_ROUND = 12


class Axis(NamedTuple):
    knots: Tensor
    span: float  # Of the values, without their few wide gaps.


def axis(values: Tensor, weights: Tensor, low: float, high: float) -> Axis:
    """Of values that lie within the bounds."""
    values, order = values.sort()
    shares, gaps = weights[order] / weights.sum(), values.diff()
    wide = wide_gaps(gaps, shares) if len(values) > 2 and gaps.min() > 0 else order[:0]
    span = float(gaps.index_fill(0, wide, 0.0).sum()) or min(high - low, 1.0)
    x, below = values.numpy(), (shares.cumsum(0) - shares / 2).numpy()
    even = np.linspace(0, 1, min(_MOST_QUANTILES, len(x) // _ROWS_A_QUANTILE + 2))
    levels = (even + 1 - np.cos(np.pi * even)) / 3  # Closer in the tails.
    inner = np.unique(x[np.searchsorted(below, levels).clip(max=len(x) - 1)])
    inner = inner[(inner > low) & (inner < high)]
    inner = inner if len(inner) else np.array([_between(low, high, span)])
    knots = np.concatenate([-_beyond(-inner[::-1], -low, span)[::-1], inner])
    knots = np.unique(np.concatenate([knots, _beyond(inner, high, span)]))
    while len(knots) < COUNT:
        knots = _cut(knots, np.interp(knots, x, below), span)
    return Axis(torch.from_numpy(knots), span)


def _between(low: float, high: float, span: float) -> float:
    if np.isfinite(high - low):
        return (low + high) / 2
    return low + span if np.isfinite(low) else high - span


def _beyond(inner: np.ndarray, high: float, span: float) -> np.ndarray:
    """The knots past the last value."""
    if np.isinf(high):
        return inner[-1:] + max(span / 2, 1e-6 * abs(inner[-1]))
    return high - (high - inner[-1]) * _NEAR_BOUND


def _cut(knots: np.ndarray, below: np.ndarray, span: float) -> np.ndarray:
    """Cuts the most uneven cells next to their narrow neighbours, or else halves the largest."""
    widths = np.diff(knots)
    before, after = np.append(np.inf, widths[:-1]), np.append(widths[1:], np.inf)
    beside = np.minimum(before, after)
    is_uneven = widths > _UNEVEN * beside
    step = np.where(
        is_uneven, np.minimum(np.sqrt(beside) * np.sqrt(widths), widths / 2), widths / 2
    )
    new = np.where(before < after, knots[:-1] + step, knots[1:] - step)
    size = (np.diff(below) + 1e-4) * np.minimum(widths / span, 1)
    need = np.where(is_uneven, np.log(widths / beside), size)
    need[(new <= knots[:-1]) | (new >= knots[1:])] = -1
    count = min(_CUTS_A_ROUND, COUNT - len(knots), max(int(is_uneven.sum()), len(knots) // 8 + 1))
    return np.unique(np.concatenate([knots, new[np.argsort(-need, kind="stable")[:count]]]))
