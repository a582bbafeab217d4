"""`HDSampler` beside Optuna's own samplers: their regrets, and what a trial costs."""

import argparse
import functools
import math
import warnings
from collections.abc import Callable

import numpy as np
import optuna
from optuna import Trial
from sklearn.datasets import load_diabetes
from sklearn.model_selection import KFold, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.svm import SVR

from benchmarks.printing import row
from benchmarks.timing import timed
from hdtorch.optuna import HDSampler

SAMPLERS = {
    "hdtorch": HDSampler,
    "TPE": optuna.samplers.TPESampler,
    "GP": optuna.samplers.GPSampler,
}
_HARTMANN_HEIGHTS = np.array([1.0, 1.2, 3.0, 3.2])
_HARTMANN_RATES = np.array(
    [
        [10, 3, 17, 3.5, 1.7, 8],
        [0.05, 10, 17, 0.1, 8, 14],
        [3, 3.5, 1.7, 10, 17, 8],
        [17, 8, 0.05, 10, 0.1, 14],
    ]
)
_HARTMANN_CENTRES = 1e-4 * np.array(
    [
        [1312, 1696, 5569, 124, 8283, 5886],
        [2329, 4135, 8307, 3736, 1004, 9991],
        [2348, 1451, 3522, 2883, 3047, 6650],
        [4047, 8828, 8732, 5743, 1091, 381],
    ]
)
_TIMED = 20  # Trials, of which the mean is the cost.


def _floats(trial: Trial, count: int, low: float, high: float) -> np.ndarray:
    return np.array([trial.suggest_float(f"x{i}", low, high) for i in range(count)])


def branin(trial: Trial) -> float:
    x, y = trial.suggest_float("x", -5, 10), trial.suggest_float("y", 0, 15)
    valley = y - 5.1 * (x / math.tau) ** 2 + 5 * x / math.pi - 6
    return valley**2 + 10 * (1 - 1 / (8 * math.pi)) * math.cos(x) + 10


def hartmann(trial: Trial) -> float:
    squares = (_HARTMANN_RATES * (_floats(trial, 6, 0, 1) - _HARTMANN_CENTRES) ** 2).sum(1)
    return -_HARTMANN_HEIGHTS @ np.exp(-squares)


def ackley(trial: Trial) -> float:
    """Its least value lies off the centre of the box, which some samplers favour."""
    x = _floats(trial, 5, -20, 40)
    return (
        20
        + math.e
        - 20 * np.exp(-0.2 * np.sqrt(np.mean(x**2)))
        - np.exp(np.cos(math.tau * x).mean())
    )


def rosenbrock(trial: Trial) -> float:
    x = _floats(trial, 4, -5, 10)
    return np.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


def mixed(trial: Trial) -> float:
    """A made-up network: its best rate depends on its optimiser, and only one has a momentum."""
    optimiser = trial.suggest_categorical("optimiser", ["sgd", "adam", "rmsprop"])
    best_rate, loss = {"sgd": (-1.0, 0.0), "adam": (-3.0, 0.15), "rmsprop": (-3.5, 0.3)}[optimiser]
    loss += 0.3 * (math.log10(trial.suggest_float("rate", 1e-5, 1, log=True)) - best_rate) ** 2
    if optimiser == "sgd":
        loss += 2 * (trial.suggest_float("momentum", 0, 1) - 0.9) ** 2
    loss += 0.05 * (trial.suggest_int("layers", 1, 8) - 3) ** 2
    loss += 0.05 * math.log2(trial.suggest_int("width", 8, 1024, log=True) / 200) ** 2
    loss += abs(trial.suggest_float("dropout", 0, 0.7, step=0.05) - 0.2)
    return loss + 0.2 * trial.suggest_categorical("activation", [2, 0, 1, 3])


def support_vectors(trial: Trial) -> float:
    """The cross-validated 1 − R² of an SVR on scikit-learn's diabetes data."""
    kernel = trial.suggest_categorical("kernel", ["rbf", "sigmoid", "poly"])
    model = SVR(
        kernel=kernel,
        C=trial.suggest_float("C", 1e-2, 1e4, log=True),
        gamma=trial.suggest_float("gamma", 1e-4, 1, log=True),
        epsilon=trial.suggest_float("epsilon", 0.1, 100, log=True),
        coef0=trial.suggest_float("coef0", -1, 3) if kernel != "rbf" else 0,
        degree=trial.suggest_int("degree", 2, 4) if kernel == "poly" else 3,
        max_iter=20_000,
    )
    pipeline, folds = make_pipeline(StandardScaler(), model), KFold(3, shuffle=True, random_state=0)
    return 1 - cross_val_score(pipeline, *_diabetes(), cv=folds).mean()


@functools.cache
def _diabetes() -> tuple[np.ndarray, np.ndarray]:
    return load_diabetes(return_X_y=True)


# Each with its least value. Where that is unknown, the least that any run found stands for it.
PROBLEMS: dict[str, tuple[Callable[[Trial], float], float | None]] = {
    "Branin": (branin, 5 / (4 * math.pi)),
    "Hartmann-6": (hartmann, -3.322368011415515),
    "Ackley-5": (ackley, 0.0),
    "Rosenbrock-4": (rosenbrock, 0.0),
    "Mixed and conditional": (mixed, 0.0),
    "`SVR` on diabetes": (support_vectors, None),
}


def _study(sampler: str, seed: int) -> optuna.Study:
    optuna.logging.set_verbosity(optuna.logging.ERROR)
    warnings.simplefilter("ignore", optuna.exceptions.ExperimentalWarning)
    return optuna.create_study(sampler=SAMPLERS[sampler](seed=seed))


def best_value(sampler: str, objective: Callable[[Trial], float], seed: int, trials: int) -> float:
    study = _study(sampler, seed)
    study.optimize(objective, n_trials=trials)
    return study.best_value


def regrets(args: argparse.Namespace) -> None:
    row(f"Median regret after {args.trials} trials", *args.samplers, header=True)
    for name, (objective, least) in PROBLEMS.items():
        found = np.array(
            [
                [best_value(sampler, objective, seed, args.trials) for seed in range(args.seeds)]
                for sampler in args.samplers
            ]
        )
        medians = np.median(found, 1) - (found.min() if least is None else least)
        row(name, *(f"{regret:.2g}" for regret in medians))


def trial_costs(args: argparse.Namespace) -> None:
    """On Hartmann-6. Every sampler goes on from the same trials, which are TPE's."""
    counts = [args.trials * factor for factor in (1, 5, 10)]
    earlier = _study("TPE", 0)
    earlier.optimize(hartmann, n_trials=counts[-1])
    row("Milliseconds a trial, after", *args.samplers, header=True)
    for count in counts:
        costs = []
        for sampler in args.samplers:
            study = _study(sampler, 0)
            study.add_trials(earlier.trials[:count])
            study.optimize(hartmann, n_trials=1)  # Imports, and the first tuning.
            costs.append(timed(functools.partial(study.optimize, hartmann, _TIMED))[0] / _TIMED)
        row(f"{count:,} trials", *(f"{1000 * cost:,.0f}" for cost in costs))
