"""Inverts A + αI for the α that leave-one-out prefers, by the cheaper of two factorisations."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from hdtorch._core.progress import progress
from hdtorch.solvers.cholesky import Cholesky, Symmetric
from hdtorch.solvers.line_search import minimise

_BLOCK = 512  # Blocks keep each call short, so that Ctrl-C is heard, and let it work in place.
_EIGEN_COST = 7  # A rough count, in Cholesky factors with their inverses.
_SMALL = 1500  # A judgement: up to this size, trying 45 values of α is worth that cost.
_MOST_EIGEN = 4096  # An eigendecomposition cannot be interrupted.
# A search covers α from 1e-7 to 1e4 times the mean diagonal, and starts at a tenth of that mean.
_DECADES, _LEAST_GAIN = range(-6, 6), 1e-4
_WORTH_A_TRY = 2e-3  # A judgement: for a smaller gain in loss, no large matrix is factorised again.
# Leaving out a row costs size² operations. These judgements allow about a second for all rows, and
# else ask for enough of them to give a mean squared error to about 4%.
_MOST_WORK, _LEAST_SCORED = 2e10, 1024

Alphas = Sequence[Any] | None  # Floats, or one tensor that needs a gradient. None is to search.


@dataclass
class Inverses:
    """(A + αI)⁻¹ = Hᵀ diag(d) H, with one row of `d` for each of `alphas`."""

    half: Tensor
    d: Tensor
    alphas: list[float]

    def whiten(self, rows: Tensor) -> Tensor:
        """H x for each row x."""
        return rows @ self.half.T

    def diagonals(self, index: Tensor) -> Tensor:
        """Some diagonal entries of each inverse, [len(alphas), len(index)]."""
        bands = zip(self.d.split(_BLOCK, 1), self.half.split(_BLOCK))
        return torch.stack([d @ half.square() for d, half in bands]).sum(0)[:, index].double()

    def solve(self, which: int, b: Tensor) -> Tensor:
        # By rows, since MKL is ten times slower with a transposed matrix before a thin one.
        rows = b.T.contiguous().to(self.half.dtype)
        return ((rows @ self.half.T * self.d[which]) @ self.half).T.to(b.dtype)


Inverse = Inverses | Cholesky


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
    return Symmetric(matrix).least_alpha


def by_cholesky(matrix: Tensor, alpha: float | Tensor) -> Inverses:
    if isinstance(alpha, Tensor):  # Adding zero gives the diagonal its gradient.
        matrix = matrix + (alpha - alpha.detach()).to(matrix).expand(len(matrix)).diag()
        alpha = float(alpha.detach())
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


def is_large(size: int) -> bool:
    """Whether a matrix is too large to invert, where a factor of it will do."""
    return size**3 > _MOST_WORK


def scored_sample(w: Tensor, size: int) -> Tensor | None:
    """The indices of as many rows of positive weight as can be left out cheaply; None for all.

    They are drawn, with a fixed seed, since evenly spaced rows could all be of one class.
    """
    count, used = max(int(_MOST_WORK / size**2), _LEAST_SCORED), w.nonzero()[:, 0]
    if len(used) <= count:
        return None
    order = torch.randperm(len(used), generator=torch.Generator().manual_seed(0), device="cpu")
    return used[order[:count].sort().values.to(w.device)]


def choose(
    matrix: Symmetric,
    alphas: Alphas,
    unit: float,
    losses: Callable[[Inverse], Tensor],
    extra_cost: float = 0.0,
    may_round: bool = False,
) -> Inverse:
    """The inverse of A + αI, for the best of `alphas` or of all α.

    Args:
        matrix: A.
        alphas: The candidates, or None to search.
        unit: The mean of wᵢ ⟨xᵢ, xᵢ⟩, around which to search.
        losses: Gives the leave-one-out loss of each α of an inverse.
        extra_cost: Of one call of `losses`, in factorisations.
        may_round: Whether a large matrix may get a `Cholesky`.
    """
    is_banded = may_round and is_large(len(matrix))
    whole = matrix.lower if is_banded else matrix.whole()

    def invert(alpha: float) -> Inverse:
        return Cholesky(matrix, alpha) if is_banded else by_cholesky(whole, alpha)

    if alphas is not None and len(alphas) == 1:
        return invert(alphas[0])
    if whole.requires_grad:
        with torch.no_grad():
            (alpha,) = choose(Symmetric(whole.detach()), alphas, unit, losses, extra_cost).alphas
        return invert(alpha)
    unit, size = unit or 1.0, len(matrix)
    tries = 5 if alphas is None else len(alphas)
    is_cheaper = _EIGEN_COST + extra_cost < tries * (1 + extra_cost)
    if not is_banded and size <= _MOST_EIGEN and (is_cheaper or (not alphas and size <= _SMALL)):
        every = _by_eigenvalues(whole, alphas or [unit * 10 ** (e / 4) for e in range(-28, 17)])
        which = int(losses(every).detach().nan_to_num(math.inf).argmin())
        return Inverses(every.half, every.d[which, None], [every.alphas[which]])
    least, best = math.inf, None

    def attempt(alpha: float) -> float:
        nonlocal least, best
        loss = float(losses(inverse := invert(alpha)).detach().nan_to_num(math.inf))
        if best is None or loss < least:
            least, best = loss, inverse
        return loss

    if alphas is None:
        step, vertex = minimise(
            lambda i: attempt(unit * 10 ** (i - 1)), _DECADES, _LEAST_GAIN, _WORTH_A_TRY * is_banded
        )
        alphas = [unit * 10 ** (vertex - 1)] if vertex != step else []
    for alpha in alphas:
        attempt(alpha)
    assert best is not None
    return best
