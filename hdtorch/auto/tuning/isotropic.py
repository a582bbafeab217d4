"""One length scale for all columns: beside a kernel that was tuned on few labels, or in its place.

On wide rows the likelihood spends hundreds of length scales on fitting the targets of classes that
were never in contention. That makes the kernel rough and costly, without fewer mistakes.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import torch

from hdtorch.auto.observations import Observations
from hdtorch.auto.tuning import dims
from hdtorch.auto.tuning.kernels import Gaussian
from hdtorch.auto.tuning.likelihood import Kernel

_ROWS, _LEAST_ROWS = 1500, 10  # On which the kernels are compared.
# Where inputs recur more often, little depends on how the kernel reaches from one to the next.
_MOST_REPEATS = 1.5
_FACTORS = (0.7, 1.0, 1.5)  # The length scales to try, in radii of the data.
_LOG_NOISE = -4.0
# A hedge's variance over the tuned kernel's. It falls beyond so many observations.
_HEDGE, _FEW, _HEDGE_DIM = 0.5, 400, 1024


class LeftOutErrors(NamedTuple):
    mistakes: float
    squared: float  # Breaks ties.


def _errors(kernel: Kernel, data: Observations) -> LeftOutErrors:
    """By leave-one-out, for targets of ±1."""
    y, w = data.y, data.weights
    residuals = kernel.residuals(data.x, y, w)
    scores, truth = (torch.cat([-t, t], 1) if y.shape[1] == 1 else t for t in (y - residuals, y))
    mistakes = w[scores.argmax(1) != truth.argmax(1)].sum()
    return LeftOutErrors(float(mistakes), float(w @ residuals.square().sum(1)))


def hedged(tuned: Kernel, data: Observations, width: int, dim: int | None) -> Kernel:
    """With a Gaussian on the first `width` columns, since few labels leave in doubt which count."""
    if len(data) < _LEAST_ROWS or data.count > _MOST_REPEATS * len(data):
        return tuned
    share = _HEDGE * min(_FEW / data.count, 1.0)
    radius = float(data.x[:, :width].var(0).sum().sqrt().clamp(min=1e-9))
    term = Gaussian.of(torch.arange(width), share * tuned.variance, [radius] * width)
    terms = [*map(replace, tuned.components), replace(term, dim=_HEDGE_DIM)]
    if dim:
        dims.allot(terms, len(data), dim)
    return Kernel(terms, tuned.log_noise + math.log1p(share) / 2)


def simplify(
    tuned: Kernel, data: Observations, width: int, dim: int | None, generator: torch.Generator
) -> Kernel:
    """The tuned kernel, or a Gaussian on the first `width` columns, scaled to equal spreads or to
    equal ranges."""
    count = len(data)
    if count < _LEAST_ROWS or data.count > _MOST_REPEATS * len(data):
        return tuned
    size = dim or dims.of_one_gaussian(count)
    data = data[data.pick(_ROWS, generator)]
    x, plain = data.x[:, :width], []
    for units in (torch.ones_like(x[0]), (x.amax(0) - x.amin(0)).clamp(min=1.0)):
        radius = (x / units).var(0).sum().sqrt().clamp(min=1e-9)
        for factor in _FACTORS:
            term = Gaussian.of(torch.arange(width), 1.0, (units * radius * factor).tolist())
            kernel = Kernel([replace(term, dim=size, demand=size)], x.new_tensor(_LOG_NOISE))
            plain.append((_errors(kernel, data), kernel))
    (mistakes, _), best = min(plain, key=lambda pair: pair[0])
    # The tuned kernel has seen these rows, so it must win by three standard errors.
    return tuned if _errors(tuned, data).mistakes < mistakes - 3 * math.sqrt(mistakes) else best
