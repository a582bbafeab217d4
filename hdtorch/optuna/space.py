"""All the parameters that a study has asked for, and which of them a trial would be asked for."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from optuna.distributions import BaseDistribution
from optuna.trial import FrozenTrial
from sklearn.tree import DecisionTreeClassifier

from hdtorch.optuna.axes import axis_of, hull

_RECENT = 30  # The last uses of a parameter, whose ranges make its own.
_DEEPEST_RULE = 4


def distributions(trials: Sequence[FrozenTrial]) -> dict[str, BaseDistribution]:
    """Of the parameters that can vary, each after those that a trial is asked for before it."""
    uses, places = defaultdict(list), defaultdict[str, int](int)
    for trial in trials:
        for place, (name, distribution) in enumerate(trial.distributions.items()):
            uses[name].append(distribution)
            places[name] = max(places[name], place)
    found = {name: hull(uses[name][-_RECENT:]) for name in sorted(uses, key=places.__getitem__)}
    return {name: distribution for name, distribution in found.items() if not distribution.single()}


class Space:
    """A point has a number for each axis, or NaN where the parameter was not asked for.

    The objective's conditions are not declared, so a decision tree learns them from the trials: for
    each conditional parameter, from those before it and from the trial's number.
    """

    def __init__(self, ranges: Mapping[str, BaseDistribution]) -> None:
        self.names, self.axes = list(ranges), [axis_of(one) for one in ranges.values()]
        self.owners = np.repeat(range(len(ranges)), [axis.width for axis in self.axes])
        self._rules: dict[int, DecisionTreeClassifier] = {}

    def points(self, trials: Sequence[FrozenTrial]) -> np.ndarray:
        found = np.full((len(trials), len(self.axes)), np.nan)
        for column, name, axis in zip(found.T, self.names, self.axes):
            rows = [
                i
                for i, trial in enumerate(trials)
                if name in trial.params and axis.accepts(trial.distributions[name])
            ]
            column[rows] = axis.points([trials[i].params[name] for i in rows])
        return found

    def values(self, point: np.ndarray) -> dict[str, Any]:
        return {name: axis.value(x) for name, axis, x in zip(self.names, self.axes, point)}

    def features(self, points: np.ndarray) -> np.ndarray:
        """[n, len(owners)]"""
        return np.hstack([axis.features(column) for axis, column in zip(self.axes, points.T)])

    def drawn(self, count: int, rng: np.random.Generator) -> np.ndarray:
        return np.stack([axis.drawn(count, rng) for axis in self.axes], 1)

    def moved(self, points: np.ndarray, steps: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """With a random value for each parameter that was not asked for."""
        points = np.where(np.isnan(points), self.drawn(len(points), rng), points)
        return np.stack([a.moved(x, by, rng) for a, x, by in zip(self.axes, points.T, steps.T)], 1)

    def learn_conditions(self, points: np.ndarray, numbers: np.ndarray, whole: np.ndarray) -> None:
        """Only the `whole` trials show what is not asked for. Others may have stopped early."""
        for j in np.isnan(points[whole]).any(0).nonzero()[0]:
            absent, clues = np.isnan(points[:, j]), self._clues(points, j, numbers)
            tree = DecisionTreeClassifier(max_depth=_DEEPEST_RULE, random_state=0)
            self._rules[j] = tree.fit(clues[whole | ~absent], absent[whole | ~absent])

    def asked(self, points: np.ndarray, number: int) -> np.ndarray:
        """With NaN for what the trial of that number would not be asked for."""
        points = points.copy()
        for j, rule in self._rules.items():
            points[rule.predict(self._clues(points, j, np.full(len(points), number))), j] = np.nan
        return points

    def _clues(self, points: np.ndarray, j: int, numbers: np.ndarray) -> np.ndarray:
        before = [axis.features(column) for axis, column in zip(self.axes[:j], points.T)]
        return np.column_stack([*before, np.isnan(points[:, :j]), numbers])
