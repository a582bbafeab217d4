"""Adapts the search in `strategy` to Optuna's interface."""

import zlib
from collections.abc import Mapping
from typing import Any

import numpy as np
from optuna.distributions import BaseDistribution
from optuna.samplers import BaseSampler
from optuna.study import Study, StudyDirection
from optuna.trial import FrozenTrial, TrialState

from hdtorch._core.defaults import torch_defaults
from hdtorch._core.inputs import as_count
from hdtorch.optuna.axes import axis_of
from hdtorch.optuna.record import Record
from hdtorch.optuna.space import Space, distributions
from hdtorch.optuna.strategy import Strategy


class HDSampler(BaseSampler):
    """Proposes the trial from which draws of a ridge posterior expect the most improvement.

    It takes floats, log scales, integers, categories and conditional parameters, for one objective
    in either direction. It learns from pruned trials, avoids where trials fail, and keeps away from
    those that other workers are running. It models at most 256 trials, so its cost levels off.

    Args:
        seed: Makes a study with one worker repeatable. Workers may share a seed.
        n_startup_trials: Trials are random until so many have a value.

    >>> import optuna
    >>> study = optuna.create_study(sampler=HDSampler(seed=0))
    >>> study.optimize(lambda trial: (trial.suggest_float("x", -5, 5) - 2) ** 2, n_trials=20)
    >>> round(study.best_params["x"], 1)
    2.0
    """

    def __init__(self, seed: int | None = None, *, n_startup_trials: int = 10) -> None:
        seed = None if seed is None else as_count(seed, "seed", 0, 1 << 64)
        self._entropy = np.random.SeedSequence(seed).entropy
        self._n_startup_trials = as_count(n_startup_trials, "n_startup_trials", 0)
        self._strategy = Strategy()

    def reseed_rng(self) -> None:
        self._entropy = np.random.SeedSequence().entropy

    def infer_relative_search_space(
        self, study: Study, trial: FrozenTrial
    ) -> dict[str, BaseDistribution]:
        return distributions([t for t in _others(study, trial) if t.state.is_finished()])

    def sample_relative(
        self, study: Study, trial: FrozenTrial, search_space: dict[str, BaseDistribution]
    ) -> dict[str, Any]:
        self._raise_error_if_multi_objective(study)
        return self._sample(study, trial, search_space, is_joint=True) if search_space else {}

    def sample_independent(
        self,
        study: Study,
        trial: FrozenTrial,
        param_name: str,
        param_distribution: BaseDistribution,
    ) -> Any:
        """For a parameter that is new, or whose range is not what the joint proposal assumed."""
        self._raise_error_if_multi_objective(study)
        wanted = {param_name: param_distribution}
        return self._sample(study, trial, wanted, is_joint=False)[param_name]

    @torch_defaults()
    def _sample(
        self,
        study: Study,
        trial: FrozenTrial,
        wanted: Mapping[str, BaseDistribution],
        is_joint: bool,
    ) -> dict[str, Any]:
        # Each trial has a stream of its own, so no two workers and no resumed study repeat one.
        names = zlib.crc32(repr(list(wanted)).encode())
        rng = np.random.default_rng([self._entropy, trial.number, names])  # type: ignore[arg-type]
        found = {name: _at_random(distribution, rng) for name, distribution in wanted.items()}
        others = _others(study, trial)
        ranges = distributions([t for t in others if t.state.is_finished()])
        varying = {name: one for name, one in wanted.items() if name in ranges and not one.single()}
        if not varying:
            return found
        space, sign = (
            Space(ranges | varying),
            -1 if study.direction == StudyDirection.MAXIMIZE else 1,
        )
        record = Record.of(others, space, sign)
        if record.has_loss.sum() < self._n_startup_trials:
            return found
        # What a joint proposal may not choose has been fixed from outside, as in the last trial.
        fixed = _given(space, trial)
        if is_joint:
            fixed = np.where(np.isin(space.names, list(wanted)), fixed, record.points[-1])
        if (point := self._strategy.point(space, record, fixed, trial.number, rng)) is not None:
            found |= {name: value for name, value in space.values(point).items() if name in varying}
        return found


def _others(study: Study, trial: FrozenTrial) -> list[FrozenTrial]:
    trials = study.get_trials(deepcopy=False)
    return [
        t for t in trials if t.params and t.number != trial.number and t.state != TrialState.WAITING
    ]


def _at_random(distribution: BaseDistribution, rng: np.random.Generator) -> Any:
    if distribution.single() and hasattr(distribution, "low"):
        return distribution.low
    axis = axis_of(distribution)
    return axis.value(axis.drawn(1, rng)[0])


def _given(space: Space, trial: FrozenTrial) -> np.ndarray:
    """What the trial has been given already, or was enqueued with; NaN for the rest."""
    values = trial.system_attrs.get("fixed_params", {}) | trial.params
    pairs = zip(space.names, space.axes)
    return np.array(
        [a.points([values[name]])[0] if name in values else np.nan for name, a in pairs]
    )
