"""A study's trials as arrays: each one's point and loss, and whether it failed or is running."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from optuna.trial import FrozenTrial, TrialState

from hdtorch.optuna.space import Space

CONSTRAINTS = "constraints"  # Optuna's key in `system_attrs`, for a list or before ":" and a name.
_BEST, _LATEST, _MOST = 96, 64, 256  # Trials in the model. Judgements that bound a proposal's time.


@dataclass
class Record:
    points: np.ndarray
    numbers: np.ndarray
    losses: np.ndarray  # NaN where there is none.
    constraints: np.ndarray  # [n, c], with NaN where one is not known.
    is_failed: np.ndarray  # Ended with no loss.
    is_running: np.ndarray

    @classmethod
    def of(cls, trials: Sequence[FrozenTrial], space: Space, sign: int) -> "Record":
        """A loss is `sign` times a trial's value. A loss of +∞ is a failure."""
        states = np.array([trial.state for trial in trials])
        is_complete, is_running = states == TrialState.COMPLETE, states == TrialState.RUNNING
        losses = np.full(len(trials), np.nan)
        losses[is_complete] = [sign * trials[i].values[0] for i in is_complete.nonzero()[0]]
        losses[losses == -np.inf] = min(losses[np.isfinite(losses)], default=np.nan)
        is_complete &= np.isfinite(losses)
        complete = [trials[i] for i in is_complete.nonzero()[0]]
        pruned = (states == TrialState.PRUNED).nonzero()[0]
        losses[pruned] = _imputed([trials[i] for i in pruned], complete, losses[is_complete], sign)
        losses[~np.isfinite(losses)] = np.nan
        is_failed = ~is_running & np.isnan(losses)
        numbers = np.array([trial.number for trial in trials])
        return cls(
            space.points(trials), numbers, losses, _constraints(trials), is_failed, is_running
        )

    def __getitem__(self, rows: np.ndarray) -> "Record":
        return Record(*(field[rows] for field in vars(self).values()))

    @property
    def has_loss(self) -> np.ndarray:
        return ~np.isnan(self.losses)

    @property
    def violations(self) -> np.ndarray:
        return np.nan_to_num(self.constraints).clip(min=0).sum(1)

    def ranked(self) -> np.ndarray:
        """The rows' indices, best first. Infeasible trials follow, and then failed and running."""
        return np.lexsort([self.losses, self.violations, self.is_failed | self.is_running])

    def subsample(self, rng: np.random.Generator) -> "Record":
        """The best, the latest, the running, and a sample of the rest, to bound the cost."""
        keys = rng.random(len(self.losses))
        keys[self.ranked()[:_BEST]] = keys[-_LATEST:] = keys[self.is_running] = -1
        return self[np.sort(keys.argsort()[: max(_MOST, (keys < 0).sum())])]


def _constraints(trials: Sequence[FrozenTrial]) -> np.ndarray:
    each = [
        dict(enumerate(trial.system_attrs.get(CONSTRAINTS) or ()))
        | {key: c for key, c in trial.system_attrs.items() if key.startswith(CONSTRAINTS + ":")}
        for trial in trials
    ]
    names = dict.fromkeys(name for own in each for name in own)
    return np.array([[own.get(name, np.nan) for name in names] for own in each]).clip(-1e150, 1e150)


def _imputed(
    pruned: Sequence[FrozenTrial], complete: Sequence[FrozenTrial], finals: np.ndarray, sign: int
) -> np.ndarray:
    """Each pruned trial's final loss, had it kept its rank among the complete trials.

    It is never below the best of those, and NaN if none of them reported at that step.
    """
    steps, found = [trial.last_step for trial in pruned], np.full(len(pruned), np.nan)
    for step in {step for step in steps if step is not None}:
        theirs = sign * np.array([t.intermediate_values.get(step, np.nan) for t in complete])
        if (known := np.isfinite(theirs)).any():
            rows = [i for i, last in enumerate(steps) if last == step]
            own = sign * np.array([pruned[i].intermediate_values[step] for i in rows])
            beyond = (own - theirs[known].max()).clip(min=0)
            found[rows] = np.interp(own, np.sort(theirs[known]), np.sort(finals[known])) + beyond
    return found
