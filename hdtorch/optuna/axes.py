"""One parameter of a search as an axis: a number from 0 to 1, or the index of a category."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from optuna.distributions import (
    BaseDistribution,
    CategoricalDistribution,
    FloatDistribution,
    IntDistribution,
)

Range = FloatDistribution | IntDistribution


class CategoricalAxis:
    """Its points are indices. Its features are one-hot, scaled so that any two lie 1 apart."""

    def __init__(self, distribution: CategoricalDistribution) -> None:
        self.distribution, self.width = distribution, len(distribution.choices)

    def accepts(self, other: BaseDistribution) -> bool:
        return other == self.distribution

    def points(self, values: Sequence[Any]) -> np.ndarray:
        return np.array([self.distribution.to_internal_repr(value) for value in values], float)

    def value(self, point: float) -> Any:
        return self.distribution.choices[int(point)]

    def sample(self, count: int, rng: np.random.Generator) -> np.ndarray:
        return rng.integers(self.width, size=count).astype(float)

    def moved(self, points: np.ndarray, steps: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        jumps = rng.random(len(points)) < 2 * np.abs(steps)
        return np.where(jumps, self.sample(len(points), rng), points)

    def features(self, points: np.ndarray) -> np.ndarray:
        return (points[:, None] == np.arange(self.width)) / math.sqrt(2)


class NumericAxis:
    """Linear or logarithmic. Each value of a stepped range owns half a step to either side."""

    width = 1

    def __init__(self, distribution: Range) -> None:
        self.distribution, half = distribution, (distribution.step or 0) / 2
        ends = np.array([distribution.low - half, distribution.high + half], float)
        self.low, self.high = self._transform(ends)

    def accepts(self, other: BaseDistribution) -> bool:
        return isinstance(other, type(self.distribution)) and other.log == self.distribution.log

    def points(self, values: Sequence[Any] | np.ndarray) -> np.ndarray:
        """A value from another range may lie outside 0 to 1."""
        return (self._transform(np.asarray(values, float)) - self.low) / (self.high - self.low)

    def value(self, point: float) -> Any:
        range_, value = self.distribution, float(self._values(np.array(point)))
        if isinstance(range_, IntDistribution):  # In integers, which a float may not hold.
            value = range_.low + round((value - range_.low) / range_.step) * range_.step
        return min(max(value, range_.low), range_.high)

    def sample(self, count: int, rng: np.random.Generator) -> np.ndarray:
        return self.points(self._values(rng.random(count)))

    def moved(self, points: np.ndarray, steps: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        return self.points(self._values(points + steps))

    def features(self, points: np.ndarray) -> np.ndarray:
        return np.nan_to_num(points, nan=0.5).clip(-3, 4)[:, None]

    def _transform(self, values: np.ndarray) -> np.ndarray:
        """The logarithm, or else half the value, so that high − low cannot overflow."""
        return np.log(values.clip(min=5e-324)) if self.distribution.log else values / 2

    def _values(self, points: np.ndarray) -> np.ndarray:
        """The nearest values that the range allows."""
        range_, scaled = self.distribution, self.low + points.clip(0, 1) * (self.high - self.low)
        values = np.exp(scaled) if range_.log else 2 * scaled
        if range_.step:
            values = range_.low + np.round((values - range_.low) / range_.step) * range_.step
        return values.clip(float(range_.low), float(range_.high))


def axis_of(distribution: BaseDistribution) -> CategoricalAxis | NumericAxis:
    if isinstance(distribution, CategoricalDistribution):
        return CategoricalAxis(distribution)
    if isinstance(distribution, Range):
        return NumericAxis(distribution)
    raise TypeError(f"cannot sample from a {type(distribution).__name__}")


def hull(distributions: Sequence[Any]) -> BaseDistribution:
    """The smallest range that covers the last one, and all others of its type and scale."""
    last = distributions[-1]
    if not isinstance(last, Range):
        return last
    alike: Any = [d for d in set(distributions) if type(d) is type(last) and d.log == last.log]
    low, high = min(one.low for one in alike), max(one.high for one in alike)
    return last if len(alike) == 1 else type(last)(low, high, log=last.log)
