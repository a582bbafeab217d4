"""`HDSampler` in studies as people run them."""

import math
import pickle

import numpy as np
import optuna
import pytest
import torch
from optuna.distributions import FloatDistribution
from optuna.trial import TrialState
from scipy import optimize
from scipy.spatial.distance import pdist

from benchmarks import optimisation
from hdtorch.optuna import HDSampler, evidence, strategy


def new_study(seed=0, **options):
    return optuna.create_study(sampler=HDSampler(seed), **options)


def run(objective, trials, seed=0, **options):
    study = new_study(seed, **options)
    study.optimize(objective, n_trials=trials, catch=ArithmeticError)
    return study


def reaches(goal, objective, trials):
    """Whether the best value falls below the goal within so many trials. It stops once it has."""
    study = new_study()

    def stop(study, trial):
        if trial.state == TrialState.COMPLETE and trial.value < goal:
            study.stop()

    study.optimize(objective, n_trials=trials, catch=ArithmeticError, callbacks=[stop])
    return study.best_value < goal


def bowl(trial):
    return (trial.suggest_float("x", 0, 1) - 0.7) ** 2 + (trial.suggest_float("y", 0, 1) - 0.2) ** 2


def params(study):
    return [trial.params for trial in study.trials]


def test_it_finds_a_minimum_closely():
    assert reaches(5 / (4 * math.pi) + 0.01, optimisation.branin, 45)


def test_a_seed_repeats_in_either_direction_and_leaves_torchs_generator_alone():
    state, expected = torch.get_rng_state(), params(run(bowl, 15))
    with torch.inference_mode():
        assert params(run(lambda trial: -bowl(trial), 15, direction="maximize")) == expected
    assert params(run(bowl, 2, seed=1)) != expected[:2]
    assert torch.equal(state, torch.get_rng_state())


@pytest.mark.parametrize(
    "offset, scale",
    [(0, 1e308), *(pytest.param(*p, marks=pytest.mark.slow) for p in [(1e9, 1), (0, 1e-200)])],
)
def test_the_scale_of_the_losses_does_not_matter(offset, scale):
    best = run(lambda trial: offset + scale * bowl(trial), 22).best_params
    assert abs(best["x"] - 0.7) + abs(best["y"] - 0.2) < 0.05


def test_conditional_parameters_are_tuned_in_their_branch():
    def objective(trial):
        if trial.suggest_categorical("kind", [None, "deep"]) is None:
            return 0.5 + trial.suggest_float("plain", 0, 1)
        layers = trial.suggest_int("layers", 1, 3)
        rates = [trial.suggest_float(f"rate {i}", 1e-4, 1, log=True) for i in range(layers)]
        return 0.3 * abs(layers - 2) + 0.1 * sum((math.log10(rate) + 2) ** 2 for rate in rates)

    assert reaches(2e-3, objective, 45)


def test_a_range_may_depend_on_an_earlier_value():
    def objective(trial):
        high = trial.suggest_float("high", 0.1, 1)
        return (high - 0.6) ** 2 + (trial.suggest_float("low", 0, high) - 0.5) ** 2

    study = run(objective, 30)
    assert study.best_value < 1e-3 and all(p["low"] <= p["high"] for p in params(study))


def test_a_small_grid_is_not_tried_twice():
    def objective(trial):
        return trial.suggest_int("i", 0, 12, step=2) + trial.suggest_categorical("c", [3, 1, 2, 0])

    tried = [tuple(p.values()) for p in params(run(objective, 24))]
    assert len(set(tried)) == len(set(tried[:10])) + 14


@pytest.mark.parametrize("way", ["error", "nan", "inf", "pruned", "constraint"])
@pytest.mark.slow
def test_it_keeps_out_of_where_trials_fail(way):
    def objective(trial):
        value = bowl(trial)
        fails = trial.params["x"] > 0.6
        if way == "constraint":
            trial.set_constraint("x", trial.params["x"] - 0.6)
        elif fails and way in ("error", "pruned"):
            raise ArithmeticError if way == "error" else optuna.TrialPruned
        elif fails:
            return float(way)
        return value

    study = run(objective, 50)
    assert study.best_value < 0.02
    assert np.mean([p["x"] > 0.65 for p in params(study)[25:]]) < 0.3


def test_random_failures_do_not_mislead_it():
    rng = np.random.default_rng(0)
    assert reaches(1e-3, lambda t: bowl(t) * rng.choice([1, 1, np.nan]), 40)


def test_it_learns_from_pruned_trials():
    def objective(trial):
        value = bowl(trial)
        for step in range(4):
            trial.report(-value - 5 / (step + 1), step)
            if trial.should_prune():
                raise optuna.TrialPruned
        return -value

    pruner = optuna.pruners.PercentilePruner(1, n_startup_trials=2)
    study = run(objective, 30, direction="maximize", pruner=pruner)
    assert len(study.get_trials(states=[TrialState.COMPLETE])) < 15 and study.best_value > -2e-3


@pytest.mark.slow
def test_workers_with_one_seed_share_a_storage_and_keep_apart(tmp_path):
    options = {"storage": f"sqlite:///{tmp_path}/db", "study_name": "s", "load_if_exists": True}
    workers = [new_study(**options) for _ in range(4)]
    for _ in range(7):
        trials = [worker.ask() for worker in workers]
        values = [bowl(trial) for trial in trials]
        if trials[0].number <= 12:
            assert pdist([list(trial.params.values()) for trial in trials]).min() > 0.005
        for worker, trial, value in zip(workers, trials, values):
            worker.tell(trial, value)
    assert workers[0].best_value < 1e-3


def test_threads_and_pickles():
    study = new_study()
    study.optimize(bowl, n_trials=16, n_jobs=2)
    study = pickle.loads(pickle.dumps(study))
    study.optimize(bowl, n_trials=8)
    assert study.best_value < 2e-3


def test_an_enqueued_value_is_taken_as_given():
    def valley(trial):
        x, y = trial.suggest_float("x", 0, 1), trial.suggest_float("y", 0, 1)
        return (x - y) ** 2 + 0.1 * y

    study = run(valley, 24)
    study.enqueue_trial({"y": 0.8})
    study.optimize(valley, n_trials=1)
    assert abs(study.trials[-1].params["x"] - 0.8) < 0.2


def test_the_model_stops_growing(monkeypatch):
    sizes, build, study = [], strategy.ExpectedImprovement, new_study()
    monkeypatch.setattr(
        strategy, "ExpectedImprovement", lambda r, *a: sizes.append(len(r.points)) or build(r, *a)
    )
    ranges = dict.fromkeys("xy", FloatDistribution(0, 1))
    for x, y in np.random.default_rng(0).random((900, 2)):
        value = (x - 0.7) ** 2 + (y - 0.2) ** 2
        study.add_trial(
            optuna.create_trial(params={"x": x, "y": y}, distributions=ranges, value=value)
        )
    study.optimize(bowl, n_trials=1)
    assert sizes == [256] and study.trials[-1].value < 1e-3


def test_the_slopes_of_the_likelihood():
    rng = np.random.default_rng(0)
    data, logs = (rng.random((30, 4)), np.array([0, 1, 1, 2]), rng.random(30)), rng.normal(size=7)

    def surprise(logs):
        return evidence._negative_log_likelihood(evidence.KernelSettings(logs), *data)

    expected = optimize.approx_fprime(logs, lambda logs: surprise(logs)[0], 1e-6)
    np.testing.assert_allclose(surprise(logs)[1], expected, atol=1e-4)


@pytest.mark.parametrize("startup", [2, 100])
def test_no_point_of_a_conditional_grid_comes_twice(startup):
    def objective(trial):
        depth = trial.suggest_int("depth", 1, 4)
        return depth + (trial.suggest_categorical("skips", [0, 1, 2]) if depth > 2 else 0)

    study = optuna.create_study(sampler=HDSampler(0, n_startup_trials=startup))
    for depth in 1, 3:  # These show it the branches.
        study.enqueue_trial({"depth": depth})
    study.optimize(objective, n_trials=8)
    assert len({str(one) for one in params(study)}) == 8


@pytest.mark.parametrize("placeholder", [None, "n/a", math.nan, 0])
def test_placeholders_for_other_branches_are_ignored(placeholder):
    def objective(trial):
        if trial.suggest_int("way", 0, 1):
            return trial.suggest_float("rate", 0.1, 1, log=True) + trial.suggest_categorical(
                "k", [1, 2]
            )
        return bowl(trial)

    study = optuna.create_study(sampler=HDSampler(0, n_startup_trials=3))
    for way in 1, 0, 1, 0:
        study.enqueue_trial({"way": way} | dict.fromkeys(["rate", "k"] * (1 - way), placeholder))
    study.optimize(objective, n_trials=4)
    assert set(params(study)[-1]) == {"way", "x", "y"}


@pytest.mark.slow
def test_it_finds_a_minimum_on_the_edge_of_a_small_feasible_region():
    def constraints(trial):
        return [math.dist([trial.params["x"], trial.params["y"]], [0.2, 0.8]) - 0.12]

    study = optuna.create_study(sampler=HDSampler(0, constraints_func=constraints))
    study.optimize(bowl, n_trials=40)
    least = (math.dist([0.7, 0.2], [0.2, 0.8]) - 0.12) ** 2
    assert least <= study.best_value < least + 0.02
