"""Maximises an acquisition function, by rounds of random steps from the best candidates."""

from collections.abc import Callable

import numpy as np

from hdtorch.optuna.record import Record
from hdtorch.optuna.space import Space

# These sizes are judgements, which trade a better maximum for time.
_ANYWHERE, _NEARBY, _BEST_TRIALS = 384, 384, 5  # The first candidates: random, and near the best.
_CANDIDATES, _PARENTS = 160, 6  # Of each later round.
_LONGEST_STEPS, _STEP_RANGE = (0.3, 0.3, 0.15, 0.08, 0.04, 0.02), 30  # Of each round.
_LAST_RESORT = 4096  # Random points in which to seek a new one. They cover a grid of 500.
_REPEAT_PENALTY = 1e15  # Large enough that a point that has been tried comes last.


def propose(
    acquisition: Callable[[np.ndarray], np.ndarray],
    space: Space,
    record: Record,
    fixed: np.ndarray,
    number: int,
    rng: np.random.Generator,
) -> np.ndarray:
    """A point for the trial of that number, equal to `fixed` wherever that is not NaN.

    It has a value for every parameter, in case the trial is asked for one that was not foreseen.
    """

    def scored(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        points = np.where(np.isnan(fixed), points, fixed)
        asked = space.asked(points, number)
        return points, acquisition(space.features(asked)) - _REPEAT_PENALTY * are_tried(asked)

    def near(parents: np.ndarray, count: int, longest: float) -> np.ndarray:
        """Each step has a size of its own, and moves its own share of the axes."""
        shape = count, len(space.axes)
        sizes = longest * _STEP_RANGE ** -rng.random((count, 1))
        draws = rng.random(shape)
        moves = draws <= np.maximum(draws.min(1), 1.5 * rng.random(count))[:, None]
        chosen = (len(parents) * rng.random(count) ** 2).astype(int)
        return space.moved(parents[chosen], sizes * moves * rng.normal(size=shape), rng)

    are_tried = _among(record.points)
    first, *later = _LONGEST_STEPS
    nearby = near(record.points[record.ranked()[:_BEST_TRIALS]], _NEARBY, first)
    points, scores = scored(np.concatenate([space.sample(_ANYWHERE, rng), nearby]))
    for longest in later:
        kept = np.argsort(-scores, kind="stable")[:_PARENTS]
        more, their_scores = scored(near(points[kept], _CANDIDATES, longest))
        points, scores = np.vstack([points[kept], more]), np.hstack([scores[kept], their_scores])
    return untried(space, record, points[scores.argmax()], fixed, number, rng)


def untried(
    space: Space,
    record: Record,
    point: np.ndarray,
    fixed: np.ndarray,
    number: int,
    rng: np.random.Generator,
) -> np.ndarray:
    """The point itself if it is new, and else a random one that is, if any can be found."""
    are_tried = _among(record.points)
    if not are_tried(space.asked(point[None], number))[0]:
        return point
    points = np.where(np.isnan(fixed), space.sample(_LAST_RESORT, rng), fixed)
    return next(iter(points[~are_tried(space.asked(points, number))]), point)


def _among(known: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    """A test of which points are among the known ones."""
    keys = {point.tobytes() for point in _rounded(known)}
    return lambda points: np.array([point.tobytes() in keys for point in _rounded(points)])


def _rounded(points: np.ndarray) -> np.ndarray:
    return np.nan_to_num(points.round(9) + 0.0, nan=-9.0)
