"""The kernel of a search and the bend of its losses, tuned by marginal likelihood.

The kernel is a sum of Gaussians on ever shorter length scales, so a loss may be smooth or rough.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy import linalg, optimize
from scipy.spatial.distance import cdist

SHORTER = np.array([1.0, 3.0, 9.0])  # Each Gaussian's length scales are the first's over this.
_LEVEL = 10.0  # The variance of the intercept, over the first Gaussian's.
_MOST_STEPS = 25
# The mean, the spread and the limits of each prior, on a logarithm.
_LENGTH = math.log(0.4), 1.0, math.log(0.02), math.log(30)  # Its mean grows with the axes.
_REST = (
    (math.log(3e-2), 3.0, math.log(1e-7), math.log(30)),  # The variance of the second Gaussian,
    (math.log(1e-3), 3.0, math.log(1e-8), math.log(10)),  # of the third,
    (math.log(1e-4), 4.0, math.log(1e-8), math.log(10)),  # and of the noise.
    (math.log(3.0), 2.0, math.log(0.3), math.log(1e3)),  # Where the losses bend.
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
    """Over the best, in units of the median. They must not all be equal."""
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
        value, slopes = _negative_log_likelihood(KernelSettings(logs), x, owners, excess)
        apart = (logs - centres) / spreads
        return value + apart @ apart / 2, slopes + apart / spreads

    options = {"jac": True, "bounds": list(zip(*limits)), "options": {"maxfun": _MOST_STEPS}}
    starts = [centres] if start is None else [centres, start.logs]
    found = [optimize.minimize(cost, one, method="L-BFGS-B", tol=1e-4, **options) for one in starts]
    return KernelSettings(min(found, key=lambda one: one.fun).x)


def _negative_log_likelihood(
    settings: KernelSettings, x: np.ndarray, owners: np.ndarray, excess: np.ndarray
) -> tuple[float, np.ndarray]:
    """The negative log-likelihood at the best σ, and its slopes by the settings' logs."""
    n, x, y = len(x), x / settings.lengths[owners], settings.bent(excess)
    squares = cdist(x, x, "sqeuclidean") * SHORTER[:, None, None] ** 2
    terms = settings.variances[:, None, None] * np.exp(-squares.clip(max=100) / 2)
    factor = linalg.cho_factor(terms.sum(0) + _LEVEL + settings.alpha * np.eye(n), lower=True)
    inverse = linalg.cho_solve(factor, np.eye(n))
    pulls = inverse @ (y - y.mean())
    variance = pulls @ (y - y.mean()) / n
    value = n / 2 * math.log(variance) + np.log(factor[0].diagonal()).sum()
    value += y.sum() + n * settings.logs[-1]  # The bend's Jacobian.

    by_kernel = (inverse - np.outer(pulls, pulls) / variance) / 2
    pairs = by_kernel * np.tensordot(SHORTER**2, terms, 1)
    by_lengths = 2 * (pairs.sum(0) @ x**2 - (x * (pairs @ x)).sum(0))
    by_bend = (1 + (pulls - pulls.mean()) / variance) @ np.expm1(-y) + n
    by_rest = *(terms[1:] * by_kernel).sum((1, 2)), settings.alpha * by_kernel.trace(), by_bend
    return value, np.concatenate([np.bincount(owners, by_lengths), by_rest])
