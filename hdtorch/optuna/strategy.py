"""How a trial is chosen. Trials take three stances in turn, which cover each other's faults.

- `PLAIN` seeks the most expected improvement.
- `BOLD` counts only a large improvement, and so leaves a minimum that has been found.
- `LOCAL` models the ranks of the trials near the best, and stays among them. It sees detail that
  wild losses elsewhere would drown.
"""

from collections.abc import Hashable
from dataclasses import replace

import numpy as np
import torch
from scipy import special, stats

from hdtorch.optuna import evidence
from hdtorch.optuna.evidence import KernelSettings
from hdtorch.optuna.improvement import ExpectedImprovement
from hdtorch.optuna.proposal import proposed
from hdtorch.optuna.record import Record
from hdtorch.optuna.space import Space

PLAIN, BOLD, LOCAL = range(3)
_LEAST_MARGIN = 0.03  # Of a bold trial, in the spread of the losses. The greatest is 1.
_MODELLED, _SEARCHED, _LEAST_NEAR = 0.4, 0.25, 12  # The shares of the trials that count as near.
_LEAST_RADIUS, _WALL = 0.05, 1e3  # The wall is the promise lost for each unit beyond the radius.
_MOST_TUNED = 128  # Trials that tune the kernel.
_GROWTH, _MOST_NEW = 0.08, 20  # New trials after which it is tuned again: a share, and a number.


class Strategy:
    """It remembers only its last kernels, so any number of workers can each have their own."""

    def __init__(self) -> None:
        self._tuned: dict[bool, tuple[Hashable, int, KernelSettings]] = {}

    def point(
        self, space: Space, record: Record, fixed: np.ndarray, number: int, rng: np.random.Generator
    ) -> np.ndarray | None:
        """As `proposed` gives it; None while the losses are too few or all equal."""
        count, record, stance = int(record.has_loss.sum()), record.abridged(rng), number % 3
        if not _is_telling(record):
            return None
        space.learn_conditions(record.points, record.numbers, record.has_loss)
        x = space.features(record.points)
        centre, modelled, radius = x[record.ranked()[0]], record, np.inf
        if stance == LOCAL:
            distances = np.linalg.norm(x - centre, axis=1)
            if _is_telling(near := _ranks(record[distances <= _reach(distances, _MODELLED)])):
                modelled, radius = near, max(_reach(distances, _SEARCHED), _LEAST_RADIUS)
        settings = self._settings(space, modelled, count, modelled is not record, rng)
        margin = _LEAST_MARGIN ** rng.random() if stance == BOLD else 0.0

        def walled(points: np.ndarray) -> np.ndarray:
            x = space.features(points)
            return promise(x) - _WALL * (np.linalg.norm(x - centre, axis=1) - radius).clip(min=0)

        with torch.inference_mode(False), torch.no_grad(), torch.device("cpu"):
            promise = ExpectedImprovement(modelled, space, settings, margin, rng)
            return proposed(walled, space, record, fixed, number, rng)

    def _settings(
        self, space: Space, record: Record, count: int, is_local: bool, rng: np.random.Generator
    ) -> KernelSettings:
        key, start, record = tuple(space.names), None, record[record.has_loss]
        if (tuned := self._tuned.get(is_local)) and tuned[0] == key:
            _, before, start = tuned
            if 0 <= count - before < min(_GROWTH * before, _MOST_NEW):
                return start
        excess, turns = evidence.excess_of(record.losses), rng.random(len(record.losses))
        turns[[excess.argmin(), excess.argmax()]] = -1
        rows = turns.argsort()[:_MOST_TUNED]
        x = space.features(record.points[rows])
        found = evidence.tuned(x, space.owners, excess[rows], start)
        self._tuned[is_local] = key, count, found
        return found


def _is_telling(record: Record) -> bool:
    losses = record.losses[record.has_loss] / 2
    return len(losses) >= 3 and losses.min() < losses.max()


def _reach(distances: np.ndarray, share: float) -> float:
    count = max(share * len(distances), _LEAST_NEAR * share / _MODELLED)
    return float(np.sort(distances)[: int(count)][-1])


def _ranks(record: Record) -> Record:
    """With the losses' normal scores in their place."""
    ranks = stats.rankdata(record.losses, nan_policy="omit")
    return replace(record, losses=special.ndtri((ranks - 0.5) / record.has_loss.sum()))
