"""Chooses a head's centre, length scale and α, by leave-one-out on a few hundred rows."""

import math
from functools import cache
from typing import NamedTuple

import torch
from torch import Tensor

from hdtorch.auto.gaussian_process import GaussianProcess
from hdtorch.auto.head.rows import Examples
from hdtorch.auto.tuning.kernels import FourierSigns, Gaussian
from hdtorch.solvers.line_search import minimise


class _Effort(NamedTuple):
    rows: int
    tolerance: float  # The share by which a step must lower the squared error.
    alpha_steps: range  # From the first α, by factors of 4.


# The length scale, in median distances, and the α from which the search starts: for real features,
# and for their signs. They were the best compromises on held-out training rows of the banking and
# TREC embeddings, of ISOLET, and for real features of MNIST's pixels.
_START, _START_FOR_SIGNS = (1.1, 0.06), (0.75, 0.25)
_LENGTH_STEPS = range(-7, 5)  # By factors of 2.
# Judgements. For classes a step must gain more, as the settings must also suit classes yet to come.
_FOR_CLASSES, _FOR_VALUES = _Effort(512, 0.1, range(0, 4)), _Effort(1024, 0.01, range(-6, 5))


class Settings(NamedTuple):
    """What the first fit fixes."""

    centre: Tensor  # Of x, [F].
    length_scale: float
    alpha: float
    offset: Tensor  # The prior mean of y, [k].


def choose(examples: Examples, bipolar: bool) -> Settings:
    """The examples, and the results, are on the CPU."""
    search = _FOR_CLASSES if examples.has_classes else _FOR_VALUES
    medians, alpha = _START_FOR_SIGNS if bipolar else _START
    shares = examples.w / examples.w.sum()
    offset = shares @ examples.y * (not examples.has_classes)
    some = examples.sample(search.rows)
    centre = some.x.double().mean(0)
    x, y, w = _distinct(some.x.double() - centre, some.y - offset, some.w)
    if len(x) == 1:
        length = float(centre.norm()) or math.sqrt(len(centre))
        return Settings(centre, length, alpha * float(w), offset)
    size = float(x.abs().max())  # No square can overflow or vanish in this unit.
    x, unit = x / size, float(w.mean())
    median = float(torch.cdist(x, x)[torch.ones(len(x), len(x)).triu(1) > 0].median())
    x, w = x / max(medians * median, 1e-12), w / unit
    if not examples.has_classes:  # Each output has an equal say.
        y = y / y.abs().amax(0).clamp(min=1e-300)
        y = y / y.square().mean(0).sqrt().clamp(min=1e-300)

    @cache
    def best_alpha(step: int) -> tuple[float, float]:
        """With its error, at one length scale."""
        kind = FourierSigns if bipolar else Gaussian
        kernel = kind.of(torch.arange(x.shape[1]), 1.0, [2.0**step]).between(x, x)

        @cache
        def error(i: int) -> float:
            process = GaussianProcess(kernel + (alpha * 4.0**i / w).diag())
            return float(w @ process.left_out_residuals(y).square().sum(1))

        best, _ = minimise(error, search.alpha_steps, search.tolerance / 10)
        return alpha * 4.0**best, error(best)

    if examples.has_classes and y.any(0).sum() == 1:  # One class is best fitted by a flat kernel.
        return Settings(centre, max(medians * median, 1e-12) * size, alpha * unit, offset)
    step, _ = minimise(lambda step: best_alpha(step)[1], _LENGTH_STEPS, search.tolerance)
    length = max(medians * median, 1e-12) * size * 2.0**step
    return Settings(centre, length, best_alpha(step)[0] * unit, offset)


def _distinct(x: Tensor, y: Tensor, w: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Merges equal rows, since one that is left out beside its copy would favour a short scale."""
    _, places = (x @ torch.arange(1, x.shape[1] + 1).double().sin()).unique(return_inverse=True)
    mixing = (places == torch.arange(int(places.max()) + 1)[:, None]) * w
    totals = mixing.sum(1)
    return mixing @ x / totals[:, None], mixing @ y / totals[:, None], totals
