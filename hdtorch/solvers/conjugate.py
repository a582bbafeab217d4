"""Preconditioned conjugate gradients, with two passes over the packed rows a step."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from hdtorch._core.progress import progress
from hdtorch.solvers.losses import Squared
from hdtorch.solvers.preconditioner import Preconditioner
from hdtorch.solvers.problem import Block, Solution, merged, ratio, score, targets, weighted_sum

_TOLERANCE = 1e-12
_LEAST_SAMPLE, _MOST_SAMPLE = 1000, 3000
_PATIENCE = 2  # Steps in a row that must gain little.
_NEWTON_STEPS = 8  # Of a line search.
_RENEWALS = (4, 12, 28, 60)  # The steps at which the preconditioner catches up with the curvature.


@dataclass(frozen=True)
class Estimate:
    vectors: Tensor  # M [k, D]
    intercept: Tensor  # b [k]
    scores: Tensor  # Of the rows, [n, k].
    is_converged: bool = False


class Descent:
    """Minimises Σᵢ wᵢ loss(⟨M, xᵢ⟩ + uᵢ b, yᵢ) + α ⟨M, M⟩ / 2, for one α after another.

    Args:
        blocks: The rows, with their y, w and u. A row of no weight is only scored.
        loss: With any but the squared one, the method is Polak and Ribière's.
    """

    def __init__(self, blocks: Sequence[Block], loss: Squared) -> None:
        self.blocks, self.loss = blocks, loss
        self.y, self.w, self.u = targets(blocks)
        # The outputs share its cost, so that a larger preconditioner pays for more of them.
        size = 10 * len(self.w) ** 0.5 * self.y.shape[1] ** 0.3
        self.sample = int(min(max(size, _LEAST_SAMPLE), _MOST_SAMPLE))
        self.preconditioner: Preconditioner | None = None
        self.steps = 0  # Of all runs.

    def over(self, blocks: Sequence[Block]) -> "Descent":
        """For more rows of the same kind, with the same preconditioner."""
        descent = Descent(blocks, self.loss)
        descent.preconditioner, descent.steps = self.preconditioner, self.steps
        return descent

    def start(self, vectors: Tensor | None = None, intercept: Tensor | None = None) -> Estimate:
        """By default at the weighted mean of y."""
        if intercept is None:
            intercept = ratio((self.w * self.u) @ self.y, (self.w * self.u) @ self.u)
        scores = self.u[:, None] * intercept
        if vectors is None:
            return Estimate(
                self.y.new_zeros(len(intercept), self.blocks[0].rows.dim), intercept, scores
            )
        return Estimate(vectors, intercept, scores + score(self.blocks, vectors, torch.float32))

    def run(self, start: Estimate, alpha: float, tolerance: float, most_steps: int) -> Estimate:
        """Stops when steps gain less than `tolerance` of the objective."""
        vectors, intercept, scores, loss = start.vectors, start.intercept, start.scores, self.loss
        w, calm, floor = self.w[:, None], 0, None
        direction, rise, before = 0 * vectors, 0 * intercept, None
        for _ in progress(range(most_steps), "conjugate gradients"):
            mean = loss.mean(scores)
            if self.preconditioner is None or (not loss.is_quadratic and self.steps in _RENEWALS):
                weights = self.w * loss.curvature(mean.detach())
                self.preconditioner, before = (
                    Preconditioner(self.blocks, weights, self.sample),
                    None,
                )
            self.steps += 1
            dtype, errors = self.preconditioner.precision(alpha), w * (mean - self.y)
            gradient = weighted_sum(self.blocks, errors, dtype) + alpha * vectors, self.u @ errors
            eased = self.preconditioner(*gradient, alpha)
            slope = self._inner(eased, gradient)
            if before is None:
                direction, rise = -eased[0], -eased[1]
            else:
                keep = ratio(slope - self._inner(eased, before[0]), before[1]).clamp(min=0)
                direction, rise = keep[:, None] * direction - eased[0], keep * rise - eased[1]
            before = gradient, slope

            change = score(self.blocks, direction, dtype) + self.u[:, None] * rise
            length, gain = self._search(scores, change, vectors, direction, alpha)
            vectors, intercept = vectors + length[:, None] * direction, intercept + length * rise
            scores = scores + length * change

            left = self.w @ loss.values(scores, self.y)
            left = left + alpha / 2 * loss.pooled(vectors.square().mean(1))
            # Where the rows can be met exactly, the objective itself goes to zero.
            floor = 1e-6 * (left + gain) if floor is None else floor
            calm = calm + 1 if (gain <= tolerance * left.maximum(floor)).all() else 0
            if calm == _PATIENCE:
                break
        return Estimate(vectors, intercept, scores, calm == _PATIENCE)

    def _inner(self, a: tuple[Tensor, Tensor], b: tuple[Tensor, Tensor]) -> Tensor:
        """Of two pairs (M, b)."""
        return self.loss.pooled((a[0] * b[0]).mean(1) + a[1] * b[1])

    def _search(
        self, scores: Tensor, change: Tensor, vectors: Tensor, direction: Tensor, alpha: float
    ) -> tuple[Tensor, Tensor]:
        """The best length of a step, by Newton's method, and about how much it gains."""
        loss, weighted = self.loss, self.w[:, None] * change
        pull = alpha * loss.pooled((vectors * direction).mean(1))
        stiffness = alpha * loss.pooled(direction.square().mean(1))

        def derivatives(at: Tensor) -> tuple[Tensor, Tensor]:
            mean = loss.mean(scores + at * change)
            slope = loss.pooled((weighted * (mean - self.y)).sum(0)) + pull + at * stiffness
            return slope, loss.pooled((weighted * loss.bend(mean, change)).sum(0)) + stiffness

        first, bend = derivatives(torch.zeros_like(pull))
        length = -ratio(first, bend)
        short, long = torch.zeros_like(length), None  # The best length lies between these.
        for _ in range(0 if loss.is_quadratic else _NEWTON_STEPS):
            slope, bend = derivatives(length)
            if slope.abs() <= 0.01 * first.abs():
                break
            short, long = (length, long) if slope * first > 0 else (short, length)
            length = length - ratio(slope, bend)
            if long is not None and (length - short) * (length - long) >= 0:
                length = (short + long) / 2
        return length, -first * length / 2


def solve(blocks: Sequence[Block], alpha: float, most_steps: int) -> tuple[Solution, bool]:
    """Ridge, and whether it got to about five digits of the residuals."""
    descent = Descent(list(merged(blocks, 1 << 26)), Squared())
    found = descent.run(descent.start(), alpha, _TOLERANCE, most_steps)
    return Solution(found.vectors, found.intercept, alpha, None), found.is_converged
