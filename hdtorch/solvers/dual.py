"""Ridge through the Gram matrix of the rows, for fewer rows than components."""

import itertools
from collections.abc import Sequence

import torch
from torch import Tensor

from hdtorch._core.limits import require_memory
from hdtorch._core.progress import progress
from hdtorch.solvers.factor import Inverses, by_cholesky, choose, least_alpha
from hdtorch.solvers.problem import (
    Block,
    LeftOut,
    Solution,
    merged,
    ratio,
    repeats_of,
    score,
    targets,
    weighted_sum,
)
from hdtorch.solvers.products import gram

_LEAST_BAND, _BAND = 128, 768  # Rows at a time. Judgements: fewer calls against wasted products.


def require_room(count: int, device: torch.device) -> None:
    require_memory(24.0 * count**2, f"a dual solve of {count} rows", device)  # Three matrices.


def gram_matrix(blocks: Sequence[Block], is_rough: bool = False) -> Tensor:
    """The lower triangle of X Xᵀ / D."""
    starts = [0, *itertools.accumulate(map(len, blocks))]
    matrix = blocks[0].w.new_zeros(starts[-1], starts[-1])
    step = min(max(starts[-1] // 8, _LEAST_BAND), _BAND)  # Each band overshoots the diagonal.
    for i, block in enumerate(blocks):
        for first in progress(range(0, len(block), step), "Gram matrix"):
            band = block.rows[first : first + step]
            rows = slice(starts[i] + first, starts[i] + first + len(band))
            for j, other in enumerate(blocks[: i + 1]):
                left = other.rows[: first + step] if i == j else other.rows
                matrix[rows, starts[j] : starts[j] + len(left)] = gram(band, left, is_rough)
    return matrix


class System:
    """(S K S + αI) c = S (y − u b), with S² = diag(w), for one set of targets after another."""

    def __init__(self, blocks: Sequence[Block], is_rough: bool = False) -> None:
        self.everything = every = list(merged(blocks, 1 << 25))
        self.used = targets(every).w > 0
        self.blocks = every if self.used.all() else [b[b.w > 0] for b in every if b.w.any()]
        (_, self.w, self.u), self.repeats = targets(self.blocks), repeats_of(self.blocks)
        require_room(len(self.w), self.w.device)
        self.root = self.w.sqrt()[:, None]
        self.matrix = gram_matrix(self.blocks, is_rough).mul_(self.root).mul_(self.root.T)

    def solve(self, alphas: Sequence[float] | None, scored: int) -> Solution:
        """Solves for the blocks' own targets. The first `scored` rows choose α."""
        y = targets(self.everything).y
        own, counted = y[self.used], int(self.used[:scored].sum()) or len(self.w)
        inverses, which, loo = choose(
            self.matrix,
            alphas,
            float(self.matrix.detach().diagonal().mean()),
            lambda inverses: self._left_out(inverses, own),
            lambda found: (found - own)[:, :counted].square().sum(2) @ self.w[:counted],
        )
        self.inverses = Inverses(inverses.half, inverses.d[which, None], [inverses.alphas[which]])
        return self._solution(y, loo, scored)

    def factorise(self, alpha: float) -> None:
        """Factorises for this α, so that `again` can be called without `solve`."""
        self.inverses = by_cholesky(self.matrix, alpha)

    def again(self, y: Tensor, dtype: torch.dtype | None = None) -> Solution:
        """Solves for other targets [n, k], with the last α and its factorisation."""
        return self._solution(y, self._left_out(self.inverses, y[self.used])[0], len(y), dtype)

    def _coefficients(
        self, inverses: Inverses, which: int, y: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        """c, b, and the amount by which fitting b lowers the diagonal of the inverse."""
        w, u = self.w, self.u
        mean = ratio((w * u) @ y, (w * u) @ u)  # Subtracted first, to avoid cancellation.
        rhs = self.root * torch.cat([y - u[:, None] * mean, u[:, None]], 1)
        solved = inverses.solve(which, rhs)
        unit, moments = solved[:, -1], rhs[:, -1] @ solved
        shift = ratio(moments[:-1], moments[-1])
        return solved[:, :-1] - unit[:, None] * shift, mean + shift, ratio(unit**2, moments[-1])

    def _left_out(self, inverses: Inverses, y: Tensor) -> Tensor:
        """The leave-one-out predictions, [len(alphas), n, k]."""
        bands = zip(inverses.d.split(_BAND, 1), inverses.half.split(_BAND))
        diagonals = torch.stack([d @ half.square() for d, half in bands]).sum(0)
        predictions = []
        for which, diagonal in enumerate(diagonals):
            c, _, correction = self._coefficients(inverses, which, y)
            # A row that alone fixes the intercept has no other to predict it from.
            reduced = (diagonal - correction) * (diagonal - correction > 1e-12 * diagonal)
            if self.repeats is not None:  # α · reduced is 1 − leverage, which the repeats share.
                alpha = max(inverses.alphas[which], least_alpha(self.matrix))
                reduced = reduced / self.repeats + (1 - 1 / self.repeats) / alpha
            predictions.append(y - ratio(c, reduced[:, None] * self.root))
        return torch.stack(predictions)

    def _solution(
        self, y: Tensor, loo: Tensor, scored: int, dtype: torch.dtype | None = None
    ) -> Solution:
        c, intercept, _ = self._coefficients(self.inverses, 0, y[self.used])
        vectors = weighted_sum(self.blocks, c * self.root, dtype)
        _, w, u = targets(self.everything)
        if not self.used.all():  # A row of no weight is left out already.
            plain = score(self.everything, vectors, dtype) + u[:, None] * intercept
            loo = plain.index_put((self.used,), loo)
        repeats = repeats_of(self.everything)
        left_out = LeftOut(loo[:scored], y[:scored], w[:scored], repeats, by_row=loo[:scored])
        return Solution(vectors, intercept, self.inverses.alphas[0], left_out)


def solve(blocks: Sequence[Block], alphas: Sequence[float] | None, scored: int) -> Solution:
    """The first `scored` rows choose α."""
    return System(blocks).solve(alphas, scored)
