"""Ridge through the Gram matrix of the rows, for fewer rows than components."""

import itertools
from collections.abc import Sequence

import torch
from torch import Tensor

from hdtorch._limits import require_memory
from hdtorch._progress import progress
from hdtorch.solvers.factor import Inverses, choose, least_alpha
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

_BAND = 768


def gram_matrix(blocks: Sequence[Block], is_rough: bool = False) -> Tensor:
    """The lower triangle of X Xᵀ / D."""
    starts = [0, *itertools.accumulate(map(len, blocks))]
    matrix = blocks[0].w.new_zeros(starts[-1], starts[-1])
    for i, block in enumerate(blocks):
        for first in progress(range(0, len(block), _BAND), "Gram matrix"):
            band = block.rows[first : first + _BAND]
            rows = slice(starts[i] + first, starts[i] + first + len(band))
            for j, other in enumerate(blocks[: i + 1]):
                left = other.rows[: first + _BAND] if i == j else other.rows
                matrix[rows, starts[j] : starts[j] + len(left)] = gram(band, left, is_rough)
    return matrix


def solve(blocks: Sequence[Block], alphas: Sequence[float] | None, scored: int) -> Solution:
    """Solves (S K S + αI) c = S (y − u b), with S² = diag(w). The first `scored` rows choose α."""
    everything = list(merged(blocks, 1 << 25))
    used = targets(everything).w > 0
    blocks = everything if used.all() else [b[b.w > 0] for b in everything if b.w.any()]
    (y, w, u), repeats = targets(blocks), repeats_of(blocks)
    require_memory(24.0 * len(w) ** 2, f"a dual solve of {len(w)} rows", w.device)
    root = w.sqrt()[:, None]
    matrix = gram_matrix(blocks).mul_(root).mul_(root.T)
    # Taking the mean out first spares the solve a cancellation.
    mean = ratio((w * u) @ y, (w * u) @ u)
    sides = root * torch.cat([y - u[:, None] * mean, u[:, None]], 1)

    def coefficients(inverses: Inverses, which: int) -> tuple[Tensor, Tensor, Tensor]:
        solved = inverses.solve(which, sides)
        unit, moments = solved[:, -1], sides[:, -1] @ solved
        shift = ratio(moments[:-1], moments[-1])
        return solved[:, :-1] - unit[:, None] * shift, shift, ratio(unit**2, moments[-1])

    def predict(inverses: Inverses) -> Tensor:
        bands = zip(inverses.d.split(_BAND, 1), inverses.half.split(_BAND))
        diagonals = torch.stack([d @ half.square() for d, half in bands]).sum(0)
        predictions = []
        for which, diagonal in enumerate(diagonals):
            c, _, taken = coefficients(inverses, which)
            # A row that alone fixes the intercept has no other to predict it from.
            free = (diagonal - taken) * (diagonal - taken > 1e-12 * diagonal)
            if repeats is not None:  # α · free is 1 − leverage, of which one repeat has its share.
                alpha = max(inverses.alphas[which], least_alpha(matrix))
                free = free / repeats + (1 - 1 / repeats) / alpha
            predictions.append(y - ratio(c, free[:, None] * root))
        return torch.stack(predictions)

    counted = int(used[:scored].sum()) or len(w)
    inverses, which, loo = choose(
        matrix,
        alphas,
        float(matrix.detach().diagonal().mean()),
        predict,
        lambda predictions: (predictions - y)[:, :counted].square().sum(2) @ w[:counted],
    )
    c, shift, _ = coefficients(inverses, which)
    vectors, intercept = weighted_sum(blocks, c * root), mean + shift
    if not used.all():
        plain = score(everything, vectors) + targets(everything).u[:, None] * intercept
        loo = plain.index_put((used,), loo)
    (y, w, _), repeats = targets(everything), repeats_of(everything)
    left_out = LeftOut(loo[:scored], y[:scored], w[:scored], repeats, by_row=loo[:scored])
    return Solution(vectors, intercept, inverses.alphas[which], left_out)
