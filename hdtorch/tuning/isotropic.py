"""For classifying wide rows: one shared length scale, unless a scale per column is clearly better.

The likelihood spends hundreds of length scales on fitting the targets of classes that were never
in contention. That makes the kernel rough and costly in features, without fewer mistakes.
"""

import math

import torch

from hdtorch.tables.observations import Observations
from hdtorch.tuning.kernels import Gaussian
from hdtorch.tuning.likelihood import MOST_DUAL, Kernel

_ROWS = 1500


def _mistakes(kernel: Kernel, data: Observations) -> tuple[float, float]:
    """Leave-one-out, for targets of ±1: the number of mistakes, and the squared error."""
    x, y, w = data.x, data.y, data.weights
    matrix = kernel.between(x, x) + 1
    matrix.diagonal().add_(kernel.alpha / w + 1e-4)
    precision = torch.cholesky_inverse(torch.linalg.cholesky(matrix))
    residuals = precision @ y / precision.diagonal()[:, None]
    scores, truth = (torch.cat([-t, t], 1) if y.shape[1] == 1 else t for t in (y - residuals, y))
    return float(w[scores.argmax(1) != truth.argmax(1)].sum()), float(w @ residuals.square().sum(1))


def simplify(
    tuned: Kernel, data: Observations, dim: int | None, generator: torch.Generator
) -> Kernel:
    """The tuned kernel, or a Gaussian on columns scaled to equal spreads or to equal ranges."""
    count, width = data.x.shape
    # Where inputs recur, little depends on how the kernel reaches from one to the next.
    if count < 10 or data.count > 1.5 * len(data):
        return tuned
    size = dim or (min(max(4 * count, 4096), 16_384) if count <= MOST_DUAL else 8192)
    data = data[data.pick(_ROWS, generator)]
    x, plain = data.x, []
    for units in (torch.ones_like(x[0]), (x.amax(0) - x.amin(0)).clamp(min=1.0)):
        radius = (x / units).var(0).sum().sqrt().clamp(min=1e-9)
        for factor in (0.7, 1.0, 1.5):
            logs = torch.cat([x.new_zeros(1), (units * radius * factor).log()])
            plain.append(
                Kernel([Gaussian(torch.arange(width), logs, size, size)], x.new_tensor(-4.0))
            )
    (mistakes, _), best = min(((_mistakes(k, data), k) for k in plain), key=lambda pair: pair[0])
    # The tuned kernel has seen these rows, so it must win by three standard errors.
    return tuned if _mistakes(tuned, data)[0] < mistakes - 3 * math.sqrt(mistakes) else best
