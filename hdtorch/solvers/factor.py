"""Inverts A + αI for the α that leave-one-out prefers, by the cheaper of two factorisations."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from hdtorch._core.progress import progress
from hdtorch.solvers.line_search import minimise

_BLOCK = 512  # Blocks keep each call short, so that Ctrl-C is heard, and let it work in place.
_EIGEN_COST = 7  # A rough count, in Cholesky factors with their inverses.
_SMALL = 1500  # A judgement: up to this size, trying 45 values of α is worth that cost.
_MOST_EIGEN = 4096  # An eigendecomposition cannot be interrupted.
# A search covers α from 1e-7 to 1e4 times the mean diagonal, and starts at a tenth of that mean.
_DECADES, _LEAST_GAIN = range(-6, 6), 1e-4


@dataclass
class Inverses:
    """(A + αI)⁻¹ = Hᵀ diag(d) H, with one row of `d` for each of `alphas`."""

    half: Tensor
    d: Tensor
    alphas: list[float]

    def solve(self, which: int, b: Tensor) -> Tensor:
        # By rows, since MKL is ten times slower with a transposed matrix before a thin one.
        return ((b.T.contiguous() @ self.half.T * self.d[which]) @ self.half).T


class BestAlpha(NamedTuple):
    inverses: Inverses
    which: int  # The place of the best α in them.
    predictions: Tensor


def cholesky_(a: Tensor) -> Tensor:
    """Overwrites a matrix, given by its lower triangle, with its Cholesky factor."""
    for i in progress(range(0, len(a), _BLOCK), "factorise"):
        band, below = slice(i, i + _BLOCK), slice(i + _BLOCK, None)
        a[i:, band].addmm_(a[i:, :i], a[band, :i].T, alpha=-1)
        a[band, band] = corner = torch.linalg.cholesky(a[band, band])
        a[below, band] = torch.linalg.solve_triangular(
            corner.T, a[below, band], upper=True, left=False
        )
        a[band, below] = 0
    return a


def invert_lower_(a: Tensor) -> Tensor:
    """Overwrites a lower triangular matrix with its inverse, in n³ / 3 operations."""
    step = _BLOCK // 2
    for i in range(0, len(a), step):
        band = slice(i, i + step)
        eye = torch.eye(len(a[band]), dtype=a.dtype, device=a.device)
        corner = torch.linalg.solve_triangular(a[band, band], eye, upper=False)
        left = -corner @ a[band, :i]
        for j in range(0, i, step):
            a[band, j : j + step] = left[:, j:] @ a[j:i, j : j + step]
        a[band, band] = corner
    return a


def shifted_factor(matrix: Tensor, alpha: float) -> tuple[Tensor, float]:
    """The Cholesky factor of A + αI, with α raised to where rounding cannot break it."""
    alpha = max(alpha, least_alpha(matrix))
    while True:
        shifted = matrix.clone()
        shifted.diagonal().add_(alpha)
        try:
            if matrix.requires_grad:
                return torch.linalg.cholesky(shifted.tril() + shifted.tril(-1).T), alpha
            return cholesky_(shifted), alpha
        except torch.linalg.LinAlgError:
            if not alpha < float(matrix.detach().trace().abs()) + 1:
                raise
            alpha *= 100


def least_alpha(matrix: Tensor) -> float:
    return 1e-12 * float(matrix.detach().trace().abs()) + 1e-100


def by_cholesky(matrix: Tensor, alpha: float) -> Inverses:
    factor, _ = shifted_factor(matrix, alpha)
    if factor.requires_grad:
        eye = torch.eye(len(factor), dtype=factor.dtype, device=factor.device)
        half = torch.linalg.solve_triangular(factor, eye, upper=False)
    else:
        half = invert_lower_(factor)
    return Inverses(half, half.new_ones(1, len(half)), [alpha])


def _by_eigenvalues(matrix: Tensor, alphas: Sequence[float]) -> Inverses:
    values, vectors = torch.linalg.eigh(matrix)
    shifts = values.new_tensor(alphas).clamp(min=least_alpha(matrix))
    return Inverses(vectors.T, 1 / (values.clamp(min=0) + shifts[:, None]), list(alphas))


def choose(
    matrix: Tensor,
    alphas: Sequence[float] | None,
    unit: float,
    predict: Callable[[Inverses], Tensor],
    loss: Callable[[Tensor], Tensor],
    extra_cost: float = 0.0,
) -> BestAlpha:
    """The best of `alphas`, or of all α.

    Args:
        matrix: A, by its lower triangle.
        alphas: The candidates, or None to search.
        unit: The mean of wᵢ ⟨xᵢ, xᵢ⟩, around which to search.
        predict: Gives the leave-one-out predictions [len(alphas), n, k].
        loss: Scores those, [len(alphas)].
        extra_cost: Of one call of `predict`, in factorisations.
    """
    if matrix.requires_grad and (alphas is None or len(alphas) > 1):
        with torch.no_grad():
            found, which, _ = choose(matrix.detach(), alphas, unit, predict, loss, extra_cost)
        alphas = [found.alphas[which]]
    unit, size = unit or 1.0, len(matrix)
    tries = 5 if alphas is None else len(alphas)
    least, best = math.inf, None

    def attempt(inverses: Inverses) -> float:
        nonlocal least, best
        predictions = predict(inverses)
        value, which = loss(predictions).detach().nan_to_num(math.inf).min(0)
        if best is None or value < least:
            least, best = float(value), BestAlpha(inverses, int(which), predictions[which])
        return float(value)

    def attempt_decade(step: float) -> float:
        return attempt(by_cholesky(matrix, unit * 10 ** (step - 1)))

    is_cheaper = _EIGEN_COST + extra_cost < tries * (1 + extra_cost)
    if size <= _MOST_EIGEN and (is_cheaper or (alphas is None and size <= _SMALL)):
        attempt(_by_eigenvalues(matrix, alphas or [unit * 10 ** (e / 4) for e in range(-28, 17)]))
    elif alphas is None:
        step, vertex = minimise(attempt_decade, _DECADES, _LEAST_GAIN)
        if vertex != step:
            attempt_decade(vertex)
    else:
        for alpha in alphas:
            attempt(by_cholesky(matrix, alpha))
    assert best is not None
    return best
