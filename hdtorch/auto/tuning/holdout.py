"""Holding observations out of a fit, and choosing α by them."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import TypeVar

import torch
from torch import Tensor

from hdtorch._core.notices import warn_caller
from hdtorch.auto.gaussian_process import GaussianProcess
from hdtorch.auto.observations import Observations
from hdtorch.solvers import dual
from hdtorch.solvers.line_search import minimise

T = TypeVar("T")
# A single fold's share of the observations, and its limits. Judgements: 800 give a mean squared
# error to about 5%, and 6,000 to 2%.
_SHARE, _LEAST, _MOST = 0.15, 800, 6000
_ENOUGH = 2400  # Residuals for a regressor's noise. They give a 90% interval's coverage to 0.6%.
_STRIDE, _MOST_STRIDES, _LEAST_GAIN = 3.0, 6, 1e-3  # Of the search for α. Judgements too.
FOLDS = 7  # Of a cross-validation.
# For rows with times, as quantiles of those: where each held-out span starts, and its length.
_ORIGINS, _SPAN = (0.5, 0.6, 0.7, 0.8, 0.9), 0.3
_INTERCEPT = 1.0  # Its prior variance, over the kernel's.


def folds(data: Observations, count: int, generator: torch.Generator) -> list[Tensor]:
    """For each fold, the share of each row's weight that it holds out. Several folds cover all.

    A row's independent repeats may go to different folds. Its copies go together, as does a group.
    Of rows with times, only the later half is held out, in spans that overlap.
    """
    single = _single_share(data)
    if data.times is not None:
        return _later_spans(data.times, [1 - single] if count == 1 else _ORIGINS)
    if data.groups is not None:
        groups, numbers = data.groups.unique(return_inverse=True)
        turns = (torch.randperm(len(groups), generator=generator) / len(groups))[numbers]
        places = (turns / (single if count == 1 else 1 / count)).long()
        return [(places == i).double() for i in places.unique()[:count]]
    return _drawn(data, single if count == 1 else 1 / count, count, generator)


def validation_folds(data: Observations, generator: torch.Generator) -> list[Tensor]:
    """One to three folds of a single fold's size: enough to show the noise of independent rows."""
    if data.is_dependent:
        return folds(data, 1, generator)
    share = _single_share(data)
    count = max(round(_ENOUGH / (share * data.count)), 1)
    return _drawn(data, share, min(count, int(1 / share)), generator)


def _single_share(data: Observations) -> float:
    return min(max(_SHARE * data.count, _LEAST), _MOST, data.count / 3) / data.count


def _drawn(
    data: Observations, share: float, count: int, generator: torch.Generator
) -> list[Tensor]:
    whole = left = data.repeats.round().clamp(min=1)
    shares = []
    for i in range(count):
        chance = torch.full_like(whole, min(share / (1 - i * share) + 1e-12, 1))
        drawn = torch.binomial(left, chance, generator=generator)
        shares.append(drawn / whole)
        left = left - drawn
    return shares


def _later_spans(times: Tensor, origins: Sequence[float]) -> list[Tensor]:
    ordered, spans = times.sort().values, []
    for origin in origins:
        first, last = (ordered[int(min(q, 1) * (len(times) - 1))] for q in (origin, origin + _SPAN))
        first = first.clamp(min=times[times > ordered[0]].min())  # Some rows must come before.
        spans.append(((times >= first) & (times <= last.maximum(first))).double())
    return [span / sum(spans, torch.zeros(())).clamp(min=1) for span in spans]


def rest(data: Observations, shares: Tensor) -> Tensor:
    """The weights of the rows that predict a fold."""
    if data.times is None:
        return data.weights * (1 - shares)
    return data.weights * (data.times < data.times[shares > 0].min())


def testable(data: Observations) -> Observations:
    """Labelled rows, less any groups or times by which no two classes can be learned and tested."""
    if not data.is_dependent or len(classes := data.y.unique()) < 2:
        return data
    ranks = data.groups if data.times is None else data.times
    assert ranks is not None
    # A class must be in two groups; or in the span that is always held out, and before it.
    if data.times is not None and ranks.min() < ranks.max():
        ranks = folds(data, 1, torch.Generator())[0]
    if sum(len(ranks[data.y == label].unique()) > 1 for label in classes) >= 2:
        return data
    warn_caller(
        "no two classes are both among the held-out groups or latest rows, and among the others. "
        "So single rows are held out instead, and the probabilities may be too sure"
    )
    return replace(data, groups=None, times=None)


def all_of(data: Observations, each: Sequence[Tensor]) -> tuple[Tensor, Observations]:
    """The indices of the rows that several folds hold out, fold after fold, and their `part`s."""
    places = torch.cat([fold.nonzero()[:, 0] for fold in each])
    return places, part(data[places], torch.cat([fold[fold > 0] for fold in each]))


class ExactFolds:
    """Predicts each fold of a few dependent rows from the rest, by their Gram matrix."""

    def __init__(self, system: dual.System, data: Observations, generator: torch.Generator) -> None:
        lower = (system.matrix / system.root / system.root.T).tril().cpu()
        self.gram = lower + lower.tril(-1).T + _INTERCEPT
        self.data, self.folds = data, folds(data, FOLDS, generator)
        self.places, self.unseen = all_of(data, self.folds)

    def predicted(self, y: Tensor, alpha: float) -> Tensor:
        """At `places`, from the targets [n, k]."""
        scores, y = [], y.cpu()
        for fold in self.folds:
            kept = (w := rest(self.data, fold)) > 0
            columns = self.gram[:, kept]
            factor = GaussianProcess(columns[kept] + (alpha / w[kept]).diag()).factor
            scores.append(columns[fold > 0] @ torch.cholesky_solve(y[kept], factor))
        return torch.cat(scores)

    def search(self, y: Tensor, alpha: float) -> tuple[float, Tensor]:
        """From a first α to the best, and the squared errors [m] of the nearest that was tried."""

        def trial(alpha: float) -> tuple[float, Tensor]:
            errors = (self.predicted(y, alpha) - y[self.places]).square().sum(1)
            return float(self.unseen.shares @ errors), errors

        return search(trial, alpha)


def part(data: Observations, shares: Tensor) -> Observations:
    """The observations that a fold holds out."""
    rows, shares = data[shares > 0], shares[shares > 0]
    return replace(rows, weights=rows.weights * shares, repeats=rows.repeats * shares)


def search(
    trial: Callable[[float], tuple[float, T]], first: float, is_least: bool = False
) -> tuple[float, T]:
    """The α of the least error, and the result of the best trial, which had an α near it.

    Args:
        trial: From an α to its error and its result.
        first: Where to start.
        is_least: Whether to try none below it.
    """
    results = {}

    def error(step: int) -> float:
        value, results[step] = trial(first * _STRIDE**step)
        return value

    steps = range(0 if is_least else -_MOST_STRIDES, _MOST_STRIDES + 1)
    best, vertex = minimise(error, steps, _LEAST_GAIN)
    return first * _STRIDE**vertex, results[best]
