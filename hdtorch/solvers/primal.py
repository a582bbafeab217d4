"""Ridge through the covariance of the components, in memory that does not grow with the rows."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from hdtorch._limits import require_memory
from hdtorch.solvers.factor import Inverses, choose, shifted_factor
from hdtorch.solvers.problem import Block, Solution, merged, ratio
from hdtorch.solvers.products import add_covariance

# Leave-one-out costs D² a row. Up to the first number it covers all rows; past it, evenly spaced
# rows worth the second.
_LOO_IN_FULL, _LOO_SAMPLED = 2e12, 2e11


@dataclass
class Moments:
    """The sufficient statistics: sums over rows, which add across batches and processes."""

    xx: Tensor  # Σ w x xᵀ / D, by its lower triangle
    yx: Tensor  # Σ w (y, u) xᵀ: [k + 1, D]
    yu: Tensor  # Σ w (y, u) u: [k + 1]

    @classmethod
    def zeros(cls, dim: int, outputs: int, device: torch.device) -> "Moments":
        require_memory(24.0 * dim**2, f"a primal solve at dim {dim}", device)
        shapes = ((dim, dim), (outputs + 1, dim), (outputs + 1,))
        return cls(*(torch.zeros(s, dtype=torch.float64, device=device) for s in shapes))

    def tensors(self) -> list[Tensor]:
        return [self.xx, self.yx, self.yu]

    def add(self, blocks: Iterable[Block]) -> "Moments":
        for block in merged(blocks, 1 << 26):
            add_covariance(self.xx, block.rows, block.w)
            sides = block.w[:, None] * torch.cat([block.y, block.u[:, None]], 1)
            self.yx = self.yx + block.rows.sum(sides)
            self.yu = self.yu + block.u @ sides
        return self


def solve(
    moments: Moments,
    alphas: Sequence[float] | None,
    blocks: Callable[[], Iterable[Block]] | None = None,
    scored: int = 0,
) -> Solution:
    """Solves (Σ w x xᵀ / D + αI) M = Σ w x y, with x and y centred on u.

    With `blocks`, which streams the rows again, the first `scored` get leave-one-out predictions.
    """
    dim, mass = len(moments.xx), moments.yu[-1]
    centre, mean = ratio(moments.yx[-1], mass), ratio(moments.yu[:-1], mass)
    sides = (moments.yx[:-1] - moments.yu[:-1, None] * centre).T
    matrix = torch.addr(moments.xx, centre, moments.yx[-1], alpha=-1 / dim)
    if blocks is None or scored == 0:
        alpha = alphas[0] if alphas else 0.0
        factor, _ = shifted_factor(matrix, alpha)
        halfway = torch.linalg.solve_triangular(factor, sides, upper=False)
        vectors = torch.linalg.solve_triangular(factor.T, halfway, upper=True).T
        return Solution(vectors, mean - vectors @ centre / dim, alpha, None)

    stride = 1 if scored * dim**2 <= _LOO_IN_FULL else int(scored * dim**2 / _LOO_SAMPLED)
    sample = _every(blocks(), stride, scored)
    y, w = torch.cat([b.y for b in sample]), torch.cat([b.w for b in sample])

    def predict(inverses: Inverses) -> Tensor:
        half, d = inverses.half, inverses.d
        turned_centre, turned_sides = half @ centre, d[:, :, None] * (half @ sides)
        predictions = []
        for block in sample:
            for first in range(0, len(block), 512):
                part = block[first : first + 512]
                z = part.rows.dense() @ half.T - part.u[:, None] * turned_centre
                fitted = z @ turned_sides / dim + part.u[:, None] * mean
                leverage = part.w * (d @ z.square().T / dim + ratio(part.u**2, mass))
                if part.repeats is not None:
                    leverage = leverage / part.repeats
                free = (1 - leverage).clamp(min=1e-12)[:, :, None]
                predictions.append(part.y - (part.y - fitted) / free)
        return torch.cat(predictions, 1)

    inverses, which, loo = choose(
        matrix,
        alphas,
        float(moments.xx.detach().trace()) / scored,
        predict,
        lambda predictions: (predictions - y).square().sum(2) @ w,
        extra_cost=3 * len(w) / dim,
    )
    vectors = inverses.solve(which, sides).T
    if stride > 1:
        spread = loo.new_full((scored, loo.shape[1]), torch.nan)
        spread[::stride] = loo
        loo = spread
    return Solution(vectors, mean - vectors @ centre / dim, inverses.alphas[which], loo)


def _every(blocks: Iterable[Block], stride: int, count: int) -> list[Block]:
    """Every `stride`-th of the first `count` rows."""
    kept, start = [], 0
    for block in blocks:
        index = torch.arange(start, start + len(block), device=block.w.device)
        kept.append(block[(index % stride == 0) & (index < count)])
        start += len(block)
    return list(merged(kept, 1 << 26))
