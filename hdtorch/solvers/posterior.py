"""Ridge as a Gaussian process: draws from its posterior, and the size of its noise.

Row i has noise of variance σ² / wᵢ, the function has the prior variance σ² / α, and the intercept a
flat prior. A draw is the solution plus σ times a deviation, and the deviations do not depend on y.
One is a function from the prior, less what ridge makes of its noisy values.
"""

import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from hdtorch.solvers import conjugate, dual
from hdtorch.solvers.factor import by_cholesky
from hdtorch.solvers.history import History
from hdtorch.solvers.problem import Block, LeftOut, Solution, merged, ratio, score, targets

_LEAST_ALPHA = 1e-11  # Of the Gram matrix's trace: ten times the floor of the factorisations.
_MOST_STEPS, _AT_ONCE = 2000, 256  # Steps and draws of conjugate gradients. Both are judgements.


class Deviations(NamedTuple):
    """Functions ⟨vector, x⟩ + intercept, which scatter around 0 as the posterior does at σ = 1."""

    vectors: Tensor  # [S, D]
    intercepts: Tensor  # [S]


class Noise(NamedTuple):
    """Of each output, [k]. It is NaN if there are too few rows to estimate it."""

    sigma: Tensor
    of_mean_row: Tensor  # σ over the root of the mean weight.


class Prior(NamedTuple):
    """Functions from the prior at σ = 1."""

    vectors: Tensor  # [S, D]
    values: Tensor  # At the rows, [n, S].
    targets: Tensor  # Those values with noise.

    @classmethod
    def at(
        cls,
        blocks: Sequence[Block],
        alpha: float,
        count: int,
        generator: torch.Generator,
        dtype: torch.dtype | None = None,
    ) -> "Prior":
        w, dim = targets(blocks).w, blocks[0].rows.dim
        vectors = _normal(count, dim, generator, w) * math.sqrt(dim / alpha)
        values = score(blocks, vectors, dtype)
        noise = ratio(_normal(len(w), count, generator, w), w.sqrt()[:, None])
        return cls(vectors, values, values + noise)

    def less(self, fit: Solution) -> Deviations:
        """These functions minus `fit`, which is ridge's solution for their `targets`."""
        return Deviations(self.vectors - fit.vectors, -fit.intercept)


@dataclass(frozen=True)
class Problem:
    """A ridge problem as it was solved."""

    history: History
    solver: str
    solution: Solution

    def draw(self, count: int, seed: int) -> tuple[Deviations, Noise]:
        generator = torch.Generator().manual_seed(seed)
        if self.history.moments:
            return self._primal(count, generator)
        if self.solver == "cg":
            return self._conjugate(count, generator)
        return self._dual(count, generator)

    def _dual(self, count: int, generator: torch.Generator) -> tuple[Deviations, Noise]:
        system = dual.System(self.history.blocks)
        alpha = max(self.solution.alpha, _LEAST_ALPHA * float(system.matrix.trace()), 1e-100)
        found = system.solve([alpha], self.history.count)
        prior = Prior.at(system.everything, alpha, count, generator)
        assert found.left_out is not None
        noise = _noise(found.left_out, _fitted(system.everything, found))
        return prior.less(system.again(prior.targets)), noise

    def _primal(self, count: int, generator: torch.Generator) -> tuple[Deviations, Noise]:
        """With no rows to perturb, it draws from the covariance D (xx + αI)⁻¹ itself."""
        moments, sample, found = self.history.moments, self.history.sample, self.solution
        assert moments is not None
        centre, _, matrix, rhs = moments.centred()
        dim, uu = len(centre), moments.yu[-1]
        half = by_cholesky(matrix.whole(), found.alpha).half
        vectors = _normal(count, dim, generator, half) @ half * math.sqrt(dim)
        offset = ratio(_normal(count, 1, generator, half)[:, 0], uu.sqrt())
        deviations = Deviations(vectors, offset - vectors @ centre / dim)
        if found.left_out and sample and sample.block:
            some = found.left_out.sampled
            rows = sample.block if some is None else sample.block[some]
            return deviations, _noise(found.left_out, _fitted([rows], found))
        if moments.scatter is None or moments.used is None:
            return deviations, Noise(found.intercept * torch.nan, found.intercept * torch.nan)
        # Generalised cross-validation, which gives every row the mean leverage.
        alpha = max(found.alpha, matrix.least_alpha)
        dof = moments.used - dim + alpha * torch.linalg.vector_norm(half) ** 2 - float(uu > 0)
        explained = (found.vectors * (rhs.T + alpha * found.vectors)).mean(1)
        squares = (moments.scatter - explained).clamp(min=0)
        sigma = (squares / dof.where(dof > 1e-6, torch.nan)).sqrt()
        return deviations, Noise(sigma, sigma / (self.history.mass / moments.used).sqrt())

    def _conjugate(self, count: int, generator: torch.Generator) -> tuple[Deviations, Noise]:
        """The perturbed fits' residuals have the variance 1 − leverage, which stands in for leaving
        rows out."""
        blocks, rows = list(merged(self.history.blocks)), self.history.count
        (y, w, _), sizes = targets(blocks), [len(block) for block in blocks]
        energy = float(blocks[0].rows[:16].dense().square().mean())
        alpha = max(self.solution.alpha, _LEAST_ALPHA * energy * float(w.sum()), 1e-100)
        parts, squares = [], torch.zeros_like(w)
        for first in range(0, count, _AT_ONCE):
            prior = Prior.at(blocks, alpha, min(count - first, _AT_ONCE), generator)
            perturbed = [replace(b, y=t) for b, t in zip(blocks, prior.targets.split(sizes))]
            fit, is_converged = conjugate.solve(perturbed, alpha, _MOST_STEPS)
            if not is_converged:
                message = f"the draws did not converge in {_MOST_STEPS} steps; raise alpha"
                warnings.warn(message, RuntimeWarning, stacklevel=2)
            parts.append(prior.less(fit))
            squares += w * (prior.targets - _fitted(blocks, fit)).square().sum(1)
        # Dividing by count − 2 makes the reciprocal unbiased.
        one_minus_leverage = squares[:rows, None] / max(count - 2, 1)
        y, fitted = y[:rows], _fitted(blocks, self.solution)[:rows]
        left_out = LeftOut(y - (y - fitted) / one_minus_leverage, y, w[:rows], None)
        return Deviations(*map(torch.cat, zip(*parts))), _noise(left_out, fitted)


def _normal(rows: int, columns: int, generator: torch.Generator, like: Tensor) -> Tensor:
    draws = torch.randn(rows, columns, generator=generator, dtype=torch.float32, device="cpu")
    return draws.to(like)


def _fitted(blocks: Sequence[Block], found: Solution) -> Tensor:
    return score(blocks, found.vectors) + targets(blocks).u[:, None] * found.intercept


def _noise(left_out: LeftOut, fitted: Tensor) -> Noise:
    """A left-out residual has the variance σ² / (w (1 − leverage)), and the plain residual is that
    residual times 1 − leverage."""
    y, w = left_out.y, left_out.w[:, None]
    products = w * (y - left_out.predictions) * (y - fitted[: len(y)])
    known = products.isfinite() & (w > 0) & ((w > 0).sum() > 1)
    total = products.where(known, 0).sum(0).clamp(min=0)
    return Noise((total / known.sum(0)).sqrt(), (total / (known * w).sum(0)).sqrt())
