"""The part of `make accuracy` that sets `KernelHead` against other last layers, on one thread."""

import argparse
import copy
from collections.abc import Callable
from functools import partial
from itertools import islice

import numpy as np
import torch
from sklearn.datasets import load_digits
from sklearn.linear_model import LogisticRegressionCV
from sklearn.metrics import roc_auc_score
from sklearn.model_selection import train_test_split
from torch import Tensor
from torch.nn.functional import one_hot

import hdtorch as hd
from benchmarks import data
from benchmarks.printing import row
from benchmarks.timing import threads, timed

SETS = ("banking", "trec", "isolet", "digits")
_RELUS = 10_000


def features(name: str) -> tuple[Tensor, ...]:
    """x_train, y_train, x_test, y_test, with classes numbered from 0."""
    if name == "digits":
        x, x_test, y, y_test = train_test_split(*load_digits(return_X_y=True), random_state=0)
    else:
        x, y, x_test, y_test = data.isolet() if name == "isolet" else data.embeddings(name)
    rows, labels = (x, x_test), (y - y.min(), y_test - y.min())
    (x, x_test), (y, y_test) = ([torch.tensor(a) for a in pair] for pair in (rows, labels))
    return x.float(), y.long(), x_test.float(), y_test.long()


def calibration_error(probabilities: np.ndarray, right: np.ndarray) -> float:
    """The expected calibration error of the top class, over 15 equal bins."""
    confidence = probabilities.max(1)
    bins = np.minimum((confidence * 15).astype(int), 14)
    return float(np.abs(np.bincount(bins, confidence - right)).sum() / len(right))


def _accuracy(scores: Tensor, y: Tensor) -> float:
    return float((scores.argmax(1) == y).float().mean())


def _miscalibration(logits: Tensor, y: Tensor) -> float:
    return calibration_error(logits.softmax(1).numpy(), (logits.argmax(1) == y).numpy())


def _ranpac(x: Tensor, y: Tensor, matrix: Tensor) -> Callable[[float], Tensor]:
    """Ridge on random ReLU features (McDonnell et al., 2023), in whichever form is the smaller.

    It maps λ, as a share of a row's mean squared norm, to the weights.
    """
    z, targets = (x @ matrix).relu_(), one_hot(y).float()
    is_dual, unit = len(z) < _RELUS, float(z.norm() ** 2 / len(z))
    gram, rhs = (z @ z.T, targets) if is_dual else (z.T @ z, z.T @ targets)

    def weights(penalty: float) -> Tensor:
        shifted = gram.clone()
        shifted.diagonal().add_(penalty * unit)
        solved = torch.cholesky_solve(rhs, torch.linalg.cholesky(shifted))
        return z.T @ solved if is_dual else solved

    return weights


def _by_ranpac(x: Tensor, y: Tensor, x_test: Tensor) -> tuple[float, Tensor]:
    """The time of its last fit, after a fifth of the rows have chosen λ; and its test scores."""
    matrix = torch.randn(x.shape[1], _RELUS)
    kept, held = torch.randperm(len(x)).split([len(x) - len(x) // 5, len(x) // 5])
    weights, z = _ranpac(x[kept], y[kept], matrix), (x[held] @ matrix).relu_()
    best = max((0.003, 0.03, 0.3, 3), key=lambda one: _accuracy(z @ weights(one), y[held]))
    seconds, found = timed(lambda: _ranpac(x, y, matrix)(best))
    return seconds, (x_test @ matrix).relu_() @ found


def _new(x: Tensor, y: Tensor, bipolar: bool = False) -> hd.KernelHead:
    return hd.KernelHead(x.shape[1], int(y.max()) + 1, bipolar=bipolar, seed=0)


@torch.no_grad()
def heads(args: argparse.Namespace) -> None:
    names = "`KernelHead`", "Logistic", "RanPAC", "Bipolar", "Its 1-bit copy"
    row("Set", *names, "Fit, s", "Logistic's", "RanPAC's", "Bipolar's", header=True)
    for name in args.features:
        x, y, x_test, y_test = features(name)
        torch.manual_seed(0)
        with threads(1):
            own, head = timed(partial(_new(x, y).fit, x, y))
            search = LogisticRegressionCV(Cs=[1, 10, 100], cv=3)
            theirs, logistic = timed(partial(search.fit, x.numpy(), y.numpy()))
            last, ranpac = _by_ranpac(x, y, x_test)
            of_bits, bipolar = timed(partial(_new(x, y, bipolar=True).fit, x, y))
        scores = [head(x_test), torch.tensor(logistic.decision_function(x_test.numpy())), ranpac]
        scores += [bipolar(x_test), bipolar.binarize()(x_test)]
        seconds = (f"{t:.1f}" for t in (own, theirs, last, of_bits))
        row(name, *(f"{_accuracy(s, y_test):.2%}" for s in scores), *seconds)


@torch.no_grad()
def updates(args: argparse.Namespace) -> None:
    """On banking, whose 77 classes come in seven tasks, in a random order."""
    x, y, x_test, y_test = features("banking")
    generator = torch.Generator().manual_seed(0)
    ranks, order = (torch.randperm(n, generator=generator) for n in (77, len(x)))
    x, y, y_test = x[order], ranks[y[order]], ranks[y_test]
    row("After", "Accuracy", "Calibration error", "Seconds", header=True)

    def report(
        label: str, head: hd.KernelHead, work: Callable[[], object], known: int = 77
    ) -> None:
        with threads(1):
            seconds = timed(lambda: (work(), head(x_test[:1])))[0]
        logits, truth = head(x_test[y_test < known]), y_test[y_test < known]
        figures = f"{_accuracy(logits, truth):.2%}", f"{_miscalibration(logits, truth):.1%}"
        row(label, *figures, f"{seconds:.2f}")

    head, rest, ten = _new(x, y), (x[10:], y[10:]), (x[:10], y[:10])
    report("A fit", head, partial(head.fit, *rest))
    report("Ten more rows", head, partial(head.partial_fit, *ten))
    report(
        "Forgetting 1,000 rows",
        other := copy.deepcopy(head),
        partial(other.forget, x[:1000], y[:1000]),
    )
    report("Forgetting 20 classes", head, partial(head.forget, x[y >= 57], y[y >= 57]), 57)
    is_new, nearest = y_test >= 57, torch.cdist(x_test, x[y < 57]).amin(1)
    areas = [roc_auc_score(is_new, scores) for scores in (head.novelty(x_test), nearest)]
    head = _new(x, y)
    for task in range(7):
        chosen, label = y // 11 == task, f"Task {task + 1} of 7"
        report(label, head, partial(head.partial_fit, x[chosen], y[chosen]), 11 * task + 11)
    print(f"\nAUROC for the 20 classes: novelty {areas[0]:.3f}, the nearest row {areas[1]:.3f}")


@torch.no_grad()
def head_intervals(args: argparse.Namespace) -> None:
    """For values, on standardised columns. Far rows are test rows, five times as far out."""
    row("Set", "Test rows", "90% intervals cover", "Their width far away", header=True)
    for name in ("concrete", "kin8nm", "power"):
        inside, widths = [], []
        for split in islice(data.uci_splits(name), min(args.splits, 5)):
            x, y, x_test, y_test = map(torch.tensor, split)
            x, x_test = (((rows - x.mean(0)) / x.std(0)).float() for rows in (x, x_test))
            head = hd.KernelHead(x.shape[1], 1, seed=0).fit(x, y)
            near, far = head.predict_distribution(x_test), head.predict_distribution(5 * x_test)
            inside.append((near.cdf(y_test[:, None]) - 0.5).abs() < 0.45)
            widths.append(far.stddev / near.stddev)
        covered, growth = torch.cat(inside).float(), torch.cat(widths).median()
        row(name, f"{len(covered):,}", f"{covered.mean():.1%}", f"{growth:.1f}×")
