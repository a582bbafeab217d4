"""All the parameters that a study has asked for, and which of them a trial would be asked for."""

from collections import defaultdict
from collections.abc import Mapping, Sequence

import numpy as np
from optuna.distributions import BaseDistribution
from optuna.trial import FrozenTrial
from sklearn.tree import DecisionTreeClassifier

from hdtorch.optuna.axes import axis_of, hull

# Both are judgements, which trade following the study closely against following noise.
_RECENT = 30  # A parameter's range covers those of this many of its latest uses.
_TREE_DEPTH = 4


def distributions(trials: Sequence[FrozenTrial]) -> dict[str, BaseDistribution]:
    """The parameters of the finished trials that can vary, in the order that they are asked for."""
    uses, places = defaultdict(list), defaultdict[str, int](int)
    for trial in (t for t in trials if t.state.is_finished()):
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
        self._trees: dict[int, DecisionTreeClassifier] = {}

    def points(self, trials: Sequence[FrozenTrial]) -> np.ndarray:
        found = np.full((len(trials), len(self.axes)), np.nan)
        for column, name, axis in zip(found.T, self.names, self.axes):
            rows = [i for i, trial in enumerate(trials) if name in trial.params]
            rows = [i for i in rows if axis.accepts(trials[i].distributions[name])]
            column[rows] = axis.points([trials[i].params[name] for i in rows])
        return found

    def features(self, points: np.ndarray) -> np.ndarray:
        """[n, axes] -> [n, F]. `owners` [F] holds the axis of each feature."""
        return np.hstack([axis.features(column) for axis, column in zip(self.axes, points.T)])

    def sample(self, count: int, rng: np.random.Generator) -> np.ndarray:
        return np.stack([axis.sample(count, rng) for axis in self.axes], 1)

    def moved(self, points: np.ndarray, steps: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """The points after these steps. A parameter that was not asked for starts at random."""
        points = np.where(np.isnan(points), self.sample(len(points), rng), points)
        return np.stack([a.moved(x, by, rng) for a, x, by in zip(self.axes, points.T, steps.T)], 1)

    def learn_conditions(self, points: np.ndarray, numbers: np.ndarray, whole: np.ndarray) -> None:
        """Only the `whole` trials show what is not asked for. Others may have stopped early."""
        for j in np.isnan(points[whole]).any(0).nonzero()[0]:
            absent, x = np.isnan(points[:, j]), self._tree_inputs(points, j, numbers)
            tree = DecisionTreeClassifier(max_depth=_TREE_DEPTH, random_state=0)
            self._trees[j] = tree.fit(x[whole | ~absent], absent[whole | ~absent])

    def asked(self, points: np.ndarray, number: int) -> np.ndarray:
        """The points with NaN for what the trial of that number would not be asked for."""
        points, numbers = points.copy(), np.full(len(points), number)
        for j, tree in self._trees.items():
            points[tree.predict(self._tree_inputs(points, j, numbers)), j] = np.nan
        return points

    def _tree_inputs(self, points: np.ndarray, j: int, numbers: np.ndarray) -> np.ndarray:
        before = [axis.features(column) for axis, column in zip(self.axes[:j], points.T)]
        return np.column_stack([*before, np.isnan(points[:, :j]), numbers])
