"""Holding observations out of a fit, and choosing α by them."""

from collections.abc import Callable
from dataclasses import replace
from typing import TypeVar

import torch
from torch import Tensor

from hdtorch.auto.observations import Observations
from hdtorch.solvers.line_search import minimise

T = TypeVar("T")
# A single fold's share of the observations, and its limits. Judgements: 800 give a mean squared
# error to about 5%, and 6,000 to 2%.
_SHARE, _LEAST, _MOST = 0.15, 800, 6000
_STRIDE, _MOST_STRIDES, _LEAST_GAIN = 3.0, 6, 1e-3  # Of the search for α. Judgements too.


def folds(data: Observations, count: int, generator: torch.Generator) -> list[Tensor]:
    """For each fold, the share of each row's weight that it holds out. Several folds cover all.

    A row's independent repeats may go to different folds. Its copies go together, as does a group.
    """
    single = min(max(_SHARE * data.count, _LEAST), _MOST, data.count / 3) / data.count
    if data.groups is not None:
        groups = int(data.groups.max()) + 1
        turns = (torch.randperm(groups, generator=generator) / groups)[data.groups]
        places = ((turns - turns.min()) / (single if count == 1 else 1 / count)).long()
        return [(places == i).double() for i in range(count)]
    whole = left = data.repeats.round().clamp(min=1)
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
    """The α of the least error, and the result of the best trial, which had an α near it.

    Args:
        trial: From an α to its error and its result.
        first: Where to start.
        is_least: Whether to try none below it.
    """
    results = {}

    def error(step: int) -> float:
        value, results[step] = trial(first * _STRIDE**step)
        return value

    steps = range(0 if is_least else -_MOST_STRIDES, _MOST_STRIDES + 1)
    best, vertex = minimise(error, steps, _LEAST_GAIN)
    return first * _STRIDE**vertex, results[best]
