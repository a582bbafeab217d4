"""How a trial is chosen. Trials use three modes in turn, which cover each other's faults.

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
from hdtorch.optuna.proposal import propose
from hdtorch.optuna.record import Record
from hdtorch.optuna.space import Space

PLAIN, BOLD, LOCAL = range(3)
# These judgements trade exploration against exploitation, or, in tuning, accuracy against time.
_LEAST_MARGIN = 0.03  # A bold margin is log-uniform from this to 1 standard deviation of the loss.
_MODELLED, _LEAST_MODELLED = 0.4, 12  # The nearest trials that a local model fits: share, number.
_SEARCHED = 0.25  # The share of the trials that a local search stays among.
_LEAST_RADIUS, _PENALTY = 0.05, 1e3  # The penalty is for each unit of distance beyond the radius.
_MOST_TUNED = 128  # Trials that tune the kernel.
_GROWTH, _MOST_NEW = 0.08, 20  # It is tuned again after this share, or this number, of new trials.


class Strategy:
    """It remembers only its last kernels, so any number of workers can each have their own."""

    def __init__(self) -> None:
        # By whether the model is local: the parameters' names, the number of losses, the kernel.
        self._tuned: dict[bool, tuple[Hashable, int, KernelSettings]] = {}

    def point(
        self, space: Space, record: Record, fixed: np.ndarray, number: int, rng: np.random.Generator
    ) -> np.ndarray | None:
        """The result of `propose`, or None while the losses are too few or all equal."""
        every, record, mode = record, record.subsample(rng), number % 3
        if not _can_fit(record):
            return None
        space.learn_conditions(record.points, record.numbers, record.has_loss)
        x = space.features(record.points)
        centre, modelled, radius = x[record.ranked()[0]], record, np.inf
        if mode == LOCAL:
            distances = np.linalg.norm(x - centre, axis=1)
            if _can_fit(near := _normal_scores(record[distances <= _radius(distances, _MODELLED)])):
                modelled, radius = near, max(_radius(distances, _SEARCHED), _LEAST_RADIUS)
        settings = self._settings(
            space, modelled, int(every.has_loss.sum()), modelled is not record, rng
        )
        margin = _LEAST_MARGIN ** rng.random() if mode == BOLD else 0.0

        def acquisition(features: np.ndarray) -> np.ndarray:
            beyond = (np.linalg.norm(features - centre, axis=1) - radius).clip(min=0)
            return improvement(features) - _PENALTY * beyond

        with torch.no_grad():
            improvement = ExpectedImprovement(modelled, space, settings, margin, rng)
            return propose(acquisition, space, every, fixed, number, rng)

    def _settings(
        self, space: Space, record: Record, count: int, is_local: bool, rng: np.random.Generator
    ) -> KernelSettings:
        key, start, record = tuple(space.names), None, record[record.has_loss]
        if (tuned := self._tuned.get(is_local)) and tuned[0] == key:
            _, before, start = tuned
            if 0 <= count - before < min(_GROWTH * before, _MOST_NEW):
                return start
        excess, keys = evidence.excess_of(record.losses), rng.random(len(record.losses))
        keys[[excess.argmin(), excess.argmax()]] = -1  # The best and the worst are always sampled.
        rows = keys.argsort()[:_MOST_TUNED]
        x = space.features(record.points[rows])
        found = evidence.tuned(x, space.owners, excess[rows], start)
        self._tuned[is_local] = key, count, found
        return found


def _can_fit(record: Record) -> bool:
    losses = record.losses[record.has_loss] / 2  # Halved as in `excess_of`, where they must differ.
    return len(losses) >= 3 and losses.min() < losses.max()


def _radius(distances: np.ndarray, share: float) -> float:
    """The distance within which that share of the trials lie, or more if they are few."""
    count = max(share * len(distances), _LEAST_MODELLED * share / _MODELLED)
    return float(np.sort(distances)[: int(count)][-1])


def _normal_scores(record: Record) -> Record:
    ranks = stats.rankdata(record.losses, nan_policy="omit")
    return replace(record, losses=special.ndtri((ranks - 0.5) / record.has_loss.sum()))
