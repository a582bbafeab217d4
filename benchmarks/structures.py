"""The accuracy on signals, images and graphs, and the reach of `factorize`."""

import argparse
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from sklearn.datasets import load_digits
from sklearn.model_selection import StratifiedKFold, cross_val_score, train_test_split
from sklearn.svm import SVC

import hdtorch as hd
from benchmarks import data
from benchmarks.printing import row
from benchmarks.timing import best_times, threads, timed
from hdtorch.sklearn import HDClassifier

FEATURES = 9996  # MiniRocket's default.


def signals(args: argparse.Namespace) -> None:
    try:
        from aeon.classification.convolution_based import MiniRocketClassifier
        from aeon.transformations.collection.convolution_based import MiniRocket
    except ImportError:
        raise data.Missing("it needs aeon; run `make accuracy-signals`") from None
    row("Set", "Channels × time", "hdtorch", "MiniRocket", "Encoding speed", header=True)
    means = []
    for name in data.SIGNALS:
        x, y, x_test, y_test = data.signals(name)
        scores = [
            [kind(random_state=seed).fit(x, y).score(x_test, y_test) for seed in range(args.seeds)]
            for kind in (HDClassifier, MiniRocketClassifier)
        ]
        means.append(np.mean(scores, 1))
        ours, theirs = hd.SignalEncoder(*x.shape[1:], FEATURES, seed=0).fit(x), MiniRocket().fit(x)
        speed = _speed(ours, theirs.transform, x_test.astype(np.float32))
        row(name, "{} × {}".format(*x.shape[1:]), *_percents(means[-1]), f"{speed:.1f}×")
    row("Mean", "", *_percents(np.mean(means, 0)), "")


def _speed(ours: Any, theirs: Any, x: np.ndarray) -> float:
    assert ours(x).shape == theirs(x).shape
    with threads(1):
        best = best_times({"ours": lambda: ours(x), "theirs": lambda: theirs(x)}, 2.0)
    return best["theirs"] / best["ours"]


def images(args: argparse.Namespace) -> None:
    """A quarter of the digits is for testing. Each seed draws a split of its own."""
    digits, scores = load_digits(), []
    for seed in range(args.seeds):
        x, x_test, y, y_test = train_test_split(
            digits.images[:, None], digits.target, random_state=seed, stratify=digits.target
        )
        ours = HDClassifier(random_state=seed).fit(x, y)
        theirs = SVC().fit(x.reshape(-1, 64), y)
        tests = [x_test, *_shifted(x_test)]
        scores.append(
            [[ours.score(t, y_test), theirs.score(t.reshape(-1, 64), y_test)] for t in tests]
        )
    row("Digits", "hdtorch", "Its worst split", "`SVC`", header=True)
    found = np.array(scores)
    for name, some in (("As they are", found[:, 0]), ("Shifted by a pixel", found[:, 1:].mean(1))):
        row(name, *_percents([some[:, 0].mean(), some[:, 0].min(), some[:, 1].mean()]))


def _shifted(x: np.ndarray) -> Iterator[np.ndarray]:
    """Up, down, left and right, with zeros for what comes in."""
    padded = np.pad(x, [(0, 0), (0, 0), (1, 1), (1, 1)])
    for down, right in ((0, 1), (2, 1), (1, 0), (1, 2)):
        yield padded[..., down : down + 8, right : right + 8]


def graphs(args: argparse.Namespace) -> None:
    """Ten folds, which each seed draws anew."""
    row("Set", "Graphs", "Accuracy", "Its range", "Fit, s", header=True)
    for name in data.GRAPHS:
        x, y = data.graphs(name)
        scores = []
        for seed in range(args.seeds):
            folds = StratifiedKFold(10, shuffle=True, random_state=seed)
            scores.append(cross_val_score(HDClassifier(random_state=seed), x, y, cv=folds).mean())
        seconds = timed(lambda x=x, y=y: HDClassifier(random_state=0).fit(x, y))[0]
        mean, least, most = _percents([np.mean(scores), min(scores), max(scores)])
        row(name, f"{len(x):,}", mean, f"{least} to {most}", f"{seconds:.2f}")


def factors(args: argparse.Namespace) -> None:
    """Every hundred problems have codebooks of their own."""
    row("Codebooks", "Bits flipped", "Solved", "Wrongly", "Seconds a problem", header=True)
    torch.manual_seed(0)
    dim = 1500
    for sizes, flipped in (([200] * 3, 0), ([200] * 3, 0.1), ([463] * 3, 0), ([40] * 4, 0)):
        solved = wrong = seconds = 0.0
        for batch in torch.arange(args.problems).split(100):
            books = [hd.packed.pack(torch.randn(size, dim)) for size in sizes]
            truth = torch.stack([torch.randint(size, batch.shape) for size in sizes], 1)
            words = hd.packed.pack(torch.rand(len(batch), dim) - flipped)
            for book, chosen in zip(books, truth.T):
                words = words ^ book[chosen]
            took, found = timed(lambda w=words, b=books: hd.factorize(w, b, dim))
            is_right = (found.indices == truth).all(1)
            solved += int((found.solved & is_right).sum()) / args.problems
            wrong += int((found.solved & ~is_right).sum())
            seconds += took / args.problems
        books_of = f"{len(sizes)} of {sizes[0]}"
        row(books_of, f"{flipped:.0%}", f"{solved:.1%}", int(wrong), f"{seconds:.3f}")


def _percents(values: Any) -> list[str]:
    return [f"{value:.1%}" for value in values]
