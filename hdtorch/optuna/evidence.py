"""The kernel of a search and a warp of its losses, tuned by marginal likelihood.

The kernel is a sum of Gaussians on ever shorter length scales, so a loss may be smooth or rough.
"""

import math
from dataclasses import dataclass

import numpy as np
import torch
from scipy import optimize
from scipy.spatial.distance import cdist

from hdtorch.auto.gaussian_process import GaussianProcess

# These are judgements, made on the problems of docs/benchmarks.md with other seeds than it reports.
SHORTER = np.array([1.0, 3.0, 9.0])  # Each Gaussian's length scales are the first's over this.
_LEVEL = 10.0  # The variance of the intercept, over the first Gaussian's.
_MOST_STEPS = 25  # Of L-BFGS.
# Each setting's logarithm has a normal prior: its mean, its standard deviation, and two limits.
_LENGTH = math.log(0.4), 1.0, math.log(0.02), math.log(30)  # Its mean grows with the axes.
_REST = (
    (math.log(3e-2), 3.0, math.log(1e-7), math.log(30)),  # The variance of the second Gaussian,
    (math.log(1e-3), 3.0, math.log(1e-8), math.log(10)),  # of the third,
    (math.log(1e-4), 4.0, math.log(1e-8), math.log(10)),  # and of the noise.
    (math.log(3.0), 2.0, math.log(0.3), math.log(1e3)),  # The knee of the warp.
)


@dataclass(frozen=True)
class KernelSettings:
    logs: np.ndarray  # Of each axis's length scale, and then of the rest.

    @property
    def lengths(self) -> np.ndarray:
        return np.exp(self.logs[: -len(_REST)])

    @property
    def variances(self) -> np.ndarray:
        return np.exp([0, *self.logs[-4:-2]])

    @property
    def alpha(self) -> float:
        return math.exp(self.logs[-2])

    def bent(self, excess: np.ndarray) -> np.ndarray:
        """Straight near the best loss, and logarithmic far above it."""
        return np.log1p(excess / math.exp(self.logs[-1]))


def excess_of(losses: np.ndarray) -> np.ndarray:
    """Each loss less the best, over the median of those. They must not all be equal."""
    excess = losses / 2 - losses.min() / 2
    unit = max(float(np.median(excess[excess > 0])), 1e-30 * excess.max())
    return excess / unit


def tuned(
    x: np.ndarray, owners: np.ndarray, excess: np.ndarray, start: KernelSettings | None
) -> KernelSettings:
    """For features x, of which each belongs to the axis that `owners` names."""
    count = owners[-1] + 1
    centres, spreads, *limits = np.array([*[_LENGTH] * count, *_REST]).T
    centres[:count] += math.log(count) / 2

    def cost(logs: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = _negative_log_likelihood(KernelSettings(logs), x, owners, excess)
        z = (logs - centres) / spreads
        return value + z @ z / 2, gradient + z / spreads

    options = {"jac": True, "bounds": list(zip(*limits)), "options": {"maxfun": _MOST_STEPS}}
    starts = [centres] if start is None else [centres, start.logs]
    found = [optimize.minimize(cost, one, method="L-BFGS-B", tol=1e-4, **options) for one in starts]
    return KernelSettings(min(found, key=lambda one: one.fun).x)


def _negative_log_likelihood(
    settings: KernelSettings, x: np.ndarray, owners: np.ndarray, excess: np.ndarray
) -> tuple[float, np.ndarray]:
    """Its value at the likeliest overall variance, and its gradient in the settings' logs."""
    n, x, y = len(x), x / settings.lengths[owners], settings.bent(excess)
    squares = cdist(x, x, "sqeuclidean") * SHORTER[:, None, None] ** 2
    terms = settings.variances[:, None, None] * np.exp(-squares.clip(max=100) / 2)
    process = GaussianProcess(torch.from_numpy(terms.sum(0) + _LEVEL + settings.alpha * np.eye(n)))
    dual = process.precision.numpy() @ (y - y.mean())
    variance = dual @ (y - y.mean()) / n
    scaled = torch.from_numpy((y - y.mean())[:, None] / math.sqrt(variance))
    value = n * (process.loss(scaled) + math.log(variance) / 2)
    value += y.sum() + n * (settings.logs[-1] - 0.5)  # The warp's Jacobian, less a constant.

    gradient = n * process.gradient(scaled).numpy()
    pairs = gradient * np.tensordot(SHORTER**2, terms, 1)
    in_lengths = 2 * (pairs.sum(0) @ x**2 - (x * (pairs @ x)).sum(0))
    in_variances, in_noise = (terms[1:] * gradient).sum((1, 2)), settings.alpha * gradient.trace()
    in_knee = (1 + (dual - dual.mean()) / variance) @ np.expm1(-y) + n
    return value, np.hstack([np.bincount(owners, in_lengths), in_variances, in_noise, in_knee])
