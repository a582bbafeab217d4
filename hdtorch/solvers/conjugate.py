"""Preconditioned conjugate gradients, with two passes over the packed rows a step."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from hdtorch._core.progress import progress
from hdtorch.solvers.losses import Squared
from hdtorch.solvers.preconditioner import Preconditioner
from hdtorch.solvers.problem import Block, Solution, merged, ratio, score, targets, weighted_sum

# These are judgements, which trade the number of steps against their cost and the accuracy.
_TOLERANCE = 1e-12  # The relative gain of a step at which ridge has converged.
_LEAST_SAMPLE, _MOST_SAMPLE = 1000, 3000  # Rows for the preconditioner.
_EASY_ALPHA = 0.1  # Over a row's weight. From there up, half that least sample will do.
_PATIENCE = 2  # Steps in a row that must gain little.
_NEWTON_STEPS = 8  # Of a line search.
_RENEWALS = (20, 60)  # The steps at which the preconditioner is rebuilt for a new Hessian.


@dataclass(frozen=True)
class Estimate:
    vectors: Tensor  # M [k, D]
    intercept: Tensor  # b [k]
    scores: Tensor  # Of the rows, [n, k].
    is_converged: bool = False

    def times(self, factor: float) -> "Estimate":
        return Estimate(factor * self.vectors, factor * self.intercept, factor * self.scores)


class Descent:
    """Minimises Σᵢ wᵢ loss(⟨M, xᵢ⟩ + uᵢ b, yᵢ) + α ⟨M, M⟩ / 2, for one α after another.

    Args:
        blocks: The rows, with their y, w and u. A row of no weight is only scored.
        loss: With any but the squared one, the method is Polak and Ribière's.
    """

    def __init__(self, blocks: Sequence[Block], loss: Squared) -> None:
        self.blocks, self.loss = blocks, loss
        self.y, self.w, self.u = targets(blocks)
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
            vectors = self.y.new_zeros(len(intercept), self.blocks[0].rows.dim)
        else:
            scores = scores + score(self.blocks, vectors, torch.float32)
        return Estimate(vectors, intercept, scores)

    def run(self, start: Estimate, alpha: float, tolerance: float, most_steps: int) -> Estimate:
        """Stops when steps gain less than `tolerance` of the objective."""
        vectors, intercept, scores, loss = start.vectors, start.intercept, start.scores, self.loss
        w, small_gains, floor = self.w[:, None], 0, None
        # The search direction in M and in b, and the last gradient with its squared norm.
        along_m, along_b, previous = 0 * vectors, 0 * intercept, None
        for _ in progress(range(most_steps), "conjugate gradients"):
            mean = loss.mean(scores)
            if self.preconditioner is None or (not loss.is_quadratic and self.steps in _RENEWALS):
                weights = self.w * loss.curvature(mean.detach())
                self.preconditioner = Preconditioner(
                    self.blocks, weights, self._sample(alpha, weights)
                )
                previous = None
            self.steps += 1
            dtype, errors = self.preconditioner.precision(alpha), w * (mean - self.y)
            gradient = weighted_sum(self.blocks, errors, dtype) + alpha * vectors, self.u @ errors
            z_m, z_b = z = self.preconditioner(*gradient, alpha)
            squared_norm = self._inner(z, gradient)
            if previous is None:
                along_m, along_b = -z_m, -z_b
            else:
                last_gradient, last_norm = previous
                beta = ratio(squared_norm - self._inner(z, last_gradient), last_norm).clamp(min=0)
                along_m, along_b = beta[:, None] * along_m - z_m, beta * along_b - z_b
            previous = gradient, squared_norm

            change = score(self.blocks, along_m, dtype) + self.u[:, None] * along_b
            length, gain = self._line_search(scores, change, vectors, along_m, alpha)
            vectors, intercept = vectors + length[:, None] * along_m, intercept + length * along_b
            scores = scores + length * change

            penalty = alpha / 2 * loss.pooled(vectors.square().mean(1))
            objective = self.w @ loss.values(scores, self.y) + penalty
            # Where the rows can be fitted exactly, the objective itself goes to zero.
            floor = 1e-6 * (objective + gain) if floor is None else floor
            is_small = (gain <= tolerance * objective.maximum(floor)).all()
            small_gains = small_gains + 1 if is_small else 0
            if small_gains == _PATIENCE:
                break
        return Estimate(vectors, intercept, scores, is_converged=small_gains == _PATIENCE)

    def _sample(self, alpha: float, weights: Tensor) -> int:
        """The preconditioner's rows. The outputs share its cost, and so pay for a larger one."""
        size = min(10 * len(weights) ** 0.5 * self.y.shape[1] ** 0.3, 2 * self.blocks[0].rows.dim)
        is_easy = alpha >= _EASY_ALPHA * float(weights.mean())
        return int(min(max(size, _LEAST_SAMPLE / (2 if is_easy else 1)), _MOST_SAMPLE))

    def _inner(self, a: tuple[Tensor, Tensor], b: tuple[Tensor, Tensor]) -> Tensor:
        """The inner product of two pairs (M, b)."""
        return self.loss.pooled((a[0] * b[0]).mean(1) + a[1] * b[1])

    def _line_search(
        self, scores: Tensor, change: Tensor, vectors: Tensor, direction: Tensor, alpha: float
    ) -> tuple[Tensor, Tensor]:
        """The best length of a step, by Newton's method, and about how much it gains."""
        loss, weighted = self.loss, self.w[:, None] * change
        penalty_first = alpha * loss.pooled((vectors * direction).mean(1))
        penalty_second = alpha * loss.pooled(direction.square().mean(1))

        def derivatives(length: Tensor) -> tuple[Tensor, Tensor]:
            mean = loss.mean(scores + length * change)
            first = loss.pooled((weighted * (mean - self.y)).sum(0))
            second = loss.pooled((weighted * loss.hessian_product(mean, change)).sum(0))
            return first + penalty_first + length * penalty_second, second + penalty_second

        initial, second = derivatives(torch.zeros_like(penalty_first))
        length = -ratio(initial, second)
        short, long = torch.zeros_like(length), None  # The best length lies between these.
        for _ in range(0 if loss.is_quadratic else _NEWTON_STEPS):
            first, second = derivatives(length)
            if first.abs() <= 0.01 * initial.abs():
                break
            short, long = (length, long) if first * initial > 0 else (short, length)
            length = length - ratio(first, second)
            if long is not None and (length - short) * (length - long) >= 0:
                length = (short + long) / 2
        return length, -initial * length / 2


def solve(blocks: Sequence[Block], alpha: float, most_steps: int) -> tuple[Solution, bool]:
    """Solves ridge, and says whether the residuals converged to about five digits."""
    descent = Descent(list(merged(blocks)), Squared())
    found = descent.run(descent.start(), alpha, _TOLERANCE, most_steps)
    return Solution(found.vectors, found.intercept, alpha, None), found.is_converged
