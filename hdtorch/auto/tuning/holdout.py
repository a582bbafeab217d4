"""Holding observations out of a fit, and choosing α by them."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import TypeVar

import torch
from torch import Tensor

from hdtorch.auto.observations import Observations

T = TypeVar("T")
_SHARE, _LEAST, _MOST = 0.15, 800, 6000  # Of the observations, in a single fold.
_STRIDE, _MOST_STRIDES = 3.0, 6
_LEAST_GAIN = 1e-3  # As a share of the error.


def folds(data: Observations, count: int, generator: torch.Generator) -> list[Tensor]:
    """For each fold, the share of each row's weight that it holds out. Several folds cover all.

    A row's repeats part company, but its copies are one observation, and go together.
    """
    whole = left = data.repeats.round().clamp(min=1)
    single = min(max(_SHARE * data.count, _LEAST), _MOST, data.count / 3) / data.count
    shares = []
    for i in range(count):
        chance = torch.full_like(whole, single if count == 1 else 1 / (count - i))
        drawn = torch.binomial(left, chance, generator=generator)
        shares.append(drawn / whole)
        left = left - drawn
    return shares


def part(data: Observations, shares: Tensor) -> Observations:
    """The observations that a fold holds out."""
    rows, shares = data[shares > 0], shares[shares > 0]
    return replace(rows, weights=rows.weights * shares, repeats=rows.repeats * shares)


def search(
    trial: Callable[[float], tuple[float, T]], first: float, is_least: bool = False
) -> tuple[float, T]:
    """Strides from `first` to the α of the least error, up if that helps and else down.

    Args:
        trial: From an α to its error and its result.
        first: Where to start.
        is_least: Whether to try none below it.

    Returns the lowest point of a parabola through the errors there, and the best trial's result.
    """
    error, best = trial(first)
    errors, place = {0: error}, 0
    for way in (1,) if is_least else (1, -1):
        while place + way not in errors and abs(place + way) <= _MOST_STRIDES:
            errors[place + way], result = trial(first * _STRIDE ** (place + way))
            if not errors[place + way] < (1 - _LEAST_GAIN) * errors[place]:
                break
            place, best = place + way, result
    below, here, above = (errors.get(place + i, math.nan) for i in (-1, 0, 1))
    shift = (below - above) / (2 * bend) if (bend := below + above - 2 * here) > 0 else 0.0
    return first * _STRIDE ** (place + min(max(shift, -0.5), 0.5)), best
