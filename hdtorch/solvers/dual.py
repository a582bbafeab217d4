"""Ridge through the Gram matrix of the rows, for fewer rows than components."""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import replace

import torch
from torch import Tensor

from hdtorch._core.limits import require_memory
from hdtorch._core.progress import progress
from hdtorch.solvers.cholesky import Symmetric
from hdtorch.solvers.factor import Alphas, Inverse, by_cholesky, choose, least_alpha, scored_sample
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
    blocks = [replace(block, rows=block.rows.with_floats(_unrounded)) for block in blocks]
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


def _unrounded(data: Tensor) -> Tensor:
    return data if data.is_floating_point() else data.float()


class System:
    """(S K S + αI) c = S (y − u b), with S² = diag(w), for one set of targets after another.

    With `is_rough`, float32 parts are multiplied in float32.
    """

    inverses: Inverse

    def __init__(self, blocks: Sequence[Block], is_rough: bool = False) -> None:
        self.everything = every = list(merged(blocks, 1 << 25))
        self.used = targets(every).w > 0
        self.blocks = every if self.used.all() else [b[b.w > 0] for b in every if b.w.any()]
        (_, self.w, self.u), self.repeats = targets(self.blocks), repeats_of(self.blocks)
        require_room(len(self.w), self.w.device)
        self.root = self.w.sqrt()[:, None]
        self.matrix = gram_matrix(self.blocks, is_rough).mul_(self.root).mul_(self.root.T)

    def solve(self, alphas: Alphas, scored: int, may_sample: bool = False) -> Solution:
        """Solves for the blocks' own targets.

        The first `scored` rows are left out in turn, and choose α. With `may_sample`, a large
        system leaves out only some of them.
        """
        y, w, _ = targets(self.everything)
        own, counted = y[self.used], int(self.used[:scored].sum()) or len(self.w)
        may_sample = may_sample and not (self.matrix.requires_grad or y.requires_grad)
        some = scored_sample(self.w[:counted], len(self.w)) if may_sample and scored else None
        index = torch.arange(counted, device=w.device) if some is None else some

        def losses(inverse: Inverse) -> Tensor:
            each = self._left_out(inverse, own, index)
            return torch.stack([self.w[index] @ (p - own[index]).square().sum(1) for p in each])

        unit = float(self.matrix.detach().diagonal().mean())
        self.inverses = choose(Symmetric(self.matrix), alphas, unit, losses, may_round=may_sample)
        if some is None:
            return self.again(y, scored=scored)
        (predictions,) = self._left_out(self.inverses, own, some)
        repeats = None if self.repeats is None else self.repeats[some]
        places = self.used.nonzero()[some, 0]
        left_out = LeftOut(predictions, own[some], self.w[some], repeats, sampled=places)
        return Solution(*self._weights(own, None), self.inverses.alphas[0], left_out)

    def factorise(self, alpha: float) -> None:
        """Factorises for this α, so that `again` can be called without `solve`."""
        self.inverses = by_cholesky(self.matrix, alpha)

    def again(
        self, y: Tensor, dtype: torch.dtype | None = None, scored: int | None = None
    ) -> Solution:
        """Solves for other targets [n, k], with the last α and its factorisation."""
        own, (_, w, u) = y[self.used], targets(self.everything)
        vectors, intercept = self._weights(own, dtype)
        (loo,) = self._left_out(self.inverses, own, torch.arange(len(own), device=w.device))
        if not self.used.all():  # A row of no weight is left out already.
            plain = score(self.everything, vectors, dtype) + u[:, None] * intercept
            loo = plain.index_put((self.used,), loo)
        repeats = repeats_of(self.everything)
        left_out = LeftOut(loo[:scored], y[:scored], w[:scored], repeats, by_row=loo[:scored])
        return Solution(vectors, intercept, self.inverses.alphas[0], left_out)

    def _weights(self, y: Tensor, dtype: torch.dtype | None) -> tuple[Tensor, Tensor]:
        """M and b."""
        c, intercept, _ = self._coefficients(self.inverses, 0, y)
        return weighted_sum(self.blocks, c * self.root, dtype), intercept

    def _coefficients(
        self, inverses: Inverse, which: int, y: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        """c, b, and the amount by which fitting b lowers the diagonal of the inverse."""
        w, u = self.w, self.u
        mean = ratio((w * u) @ y, (w * u) @ u)  # Subtracted first, to avoid cancellation.
        rhs = self.root * torch.cat([y - u[:, None] * mean, u[:, None]], 1)
        solved = inverses.solve(which, rhs)
        unit, moments = solved[:, -1], rhs[:, -1] @ solved
        shift = ratio(moments[:-1], moments[-1])
        return solved[:, :-1] - unit[:, None] * shift, mean + shift, ratio(unit**2, moments[-1])

    def _left_out(self, inverses: Inverse, y: Tensor, index: Tensor) -> Iterator[Tensor]:
        """For each α, the leave-one-out predictions of the rows at `index`."""
        for which, diagonal in enumerate(inverses.diagonals(index)):
            c, _, correction = self._coefficients(inverses, which, y)
            reduced = diagonal - correction[index]
            # A row that alone fixes the intercept has no other to predict it from.
            reduced = reduced * (reduced > 1e-12 * diagonal)
            if self.repeats is not None:  # α · reduced is 1 − leverage, which the repeats share.
                alpha = max(inverses.alphas[which], least_alpha(self.matrix))
                reduced = reduced / self.repeats[index] + (1 - 1 / self.repeats[index]) / alpha
            yield y[index] - ratio(c[index], reduced[:, None] * self.root[index])


def solve(
    blocks: Sequence[Block], alphas: Alphas, scored: int, may_sample: bool = False
) -> Solution:
    """See `System.solve`."""
    return System(blocks).solve(alphas, scored, may_sample)
