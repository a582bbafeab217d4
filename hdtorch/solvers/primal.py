"""Ridge through the covariance of the components, in memory that does not grow with the rows."""

import math
import mmap
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from hdtorch._core.limits import require_memory
from hdtorch.solvers.cholesky import Cholesky, Symmetric
from hdtorch.solvers.factor import Alphas, Inverse, by_cholesky, choose, is_large, scored_sample
from hdtorch.solvers.problem import Block, LeftOut, Solution, ratio
from hdtorch.solvers.products import add_covariance

# Leave-one-out costs D² operations a row. It covers all rows if that takes at most the first
# number, and else evenly spaced rows worth the second. These limits are judgements.
_LOO_IN_FULL, _LOO_SAMPLED = 2e12, 2e11
_BAND = 256  # Scored rows that are unpacked at a time.


@dataclass
class Moments:
    """The sufficient statistics: sums over rows, which add across batches and processes."""

    xx: Tensor  # Σ w x xᵀ / D, by its lower triangle
    yx: Tensor  # Σ w (y, u) xᵀ: [k + 1, D]
    yu: Tensor  # Σ w (y, u) u: [k + 1]
    # These give the noise where no row is left out. A saved model may lack them.
    scatter: Tensor | None = None  # Σ w (y − u · mean)², [k]
    used: Tensor | None = None  # The number of rows with any weight.

    @staticmethod
    def shapes(dim: int, outputs: int) -> dict[str, tuple[int, ...]]:
        return {"xx": (dim, dim), "yx": (outputs + 1, dim), "yu": (outputs + 1,)}

    @staticmethod
    def require_room(dim: int, device: torch.device) -> None:
        require_memory(24.0 * dim**2, f"a primal solve at dim {dim}", device)  # Three matrices.

    @classmethod
    def zeros(cls, dim: int, outputs: int, device: torch.device) -> "Moments":
        cls.require_room(dim, device)
        xx = _zero_triangle(dim, device)
        yx, yu = xx.new_zeros(outputs + 1, dim), xx.new_zeros(outputs + 1)
        return cls(xx, yx, yu, yu.new_zeros(outputs), yu.new_zeros(()))

    def __add__(self, other: "Moments") -> "Moments":
        return self._plus(other, self.xx + other.xx)

    def _plus(self, other: "Moments", xx: Tensor) -> "Moments":
        """Adds all but `xx`. The scatters are pooled by Chan's formula, stable for a large mean."""
        scatter, ours, theirs = None, self.yu[-1], other.yu[-1]
        if self.scatter is not None and other.scatter is not None:
            difference = ratio(self.yu[:-1], ours) - ratio(other.yu[:-1], theirs)
            between = difference.square() * ours * ratio(theirs, ours + theirs)
            scatter = self.scatter + other.scatter + between
        used = None if self.used is None or other.used is None else self.used + other.used
        return Moments(xx, self.yx + other.yx, self.yu + other.yu, scatter, used)

    def centred(self) -> tuple[Tensor, Tensor, Symmetric, Tensor]:
        """The means of x and of y, and then `xx` and Σ w x yᵀ centred on them."""
        (yx, ux), (yu, uu) = ((sums[:-1], sums[-1]) for sums in (self.yx, self.yu))
        centre = ratio(ux, uu)
        matrix = Symmetric(self.xx, ratio(ux, (uu.detach() * len(ux)).sqrt()))
        return centre, ratio(yu, uu), matrix, (yx - yu[:, None] * centre).T

    def add(self, block: Block) -> "Moments":
        """With a block's rows added. It reuses and overwrites this `xx`."""
        add_covariance(self.xx, block.rows, block.w)
        weighted = block.w[:, None] * torch.cat([block.y, block.u[:, None]], 1)
        yx, yu = block.rows.sum(weighted), block.u @ weighted
        scatter = block.w @ (block.y - block.u[:, None] * ratio(yu[:-1], yu[-1])).square()
        return self._plus(Moments(self.xx, yx, yu, scatter, block.w.count_nonzero()), self.xx)

    def mapped(self, linear: Callable[[Tensor], Tensor]) -> "Moments":
        """As if the targets [n, k] had gone through a linear map."""
        yx = torch.cat([linear(self.yx[:-1].T).T, self.yx[-1:]])
        return Moments(self.xx, yx, torch.cat([linear(self.yu[None, :-1])[0], self.yu[-1:]]))


def _zero_triangle(size: int, device: torch.device) -> Tensor:
    """A square of zeros. Pages take memory only once written, so its upper half takes none."""
    if device.type != "cpu" or not is_large(size):
        return torch.zeros(size, size, dtype=torch.float64, device=device)
    pages = mmap.mmap(-1, 8 * size**2, access=mmap.ACCESS_COPY)
    return torch.frombuffer(pages, dtype=torch.float64).view(size, size)


def stride(count: int, dim: int) -> int:
    """The spacing of the rows, out of `count`, that get leave-one-out predictions."""
    return 1 if count * dim**2 <= _LOO_IN_FULL else int(count * dim**2 / _LOO_SAMPLED)


def solve(
    moments: Moments, alphas: Alphas, scored: Block | None, count: int, may_sample: bool = False
) -> Solution:
    """Solves (Σ w x xᵀ / D + αI) M = Σ w x y, with x and y centred on u.

    The rows `scored`, of all `count`, get leave-one-out predictions, and choose α. With
    `may_sample`, a large problem takes only some of them.
    """
    centre, mean, matrix, rhs = moments.centred()
    dim, uu = len(centre), moments.yu[-1]
    is_tracked = moments.xx.requires_grad or rhs.requires_grad
    may_sample = may_sample and not is_tracked

    def solution(inverse: Inverse, left_out: LeftOut | None) -> Solution:
        vectors = inverse.solve(0, rhs).T
        return Solution(vectors, mean - vectors @ centre / dim, inverse.alphas[0], left_out)

    if scored is None:
        alpha = alphas[0] if alphas else 0.0
        if may_sample:
            return solution(Cholesky(matrix, alpha, may_round=is_large(dim)), None)
        return solution(by_cholesky(matrix.whole(), alpha), None)
    some = scored_sample(scored.w, dim) if may_sample else None
    rows = scored if some is None else scored[some]

    def left_out(inverse: Inverse) -> Iterator[tuple[Block, Tensor]]:
        """Each band of rows, with its predictions [len(alphas), rows, k]."""
        whitened_rhs = inverse.d[:, :, None] * inverse.whiten(rhs.T).T
        for first in range(0, len(rows), _BAND):
            part = rows[first : first + _BAND]
            z = inverse.whiten(torch.addr(part.rows.dense(), part.u, centre, alpha=-1))
            fitted = z @ whitened_rhs / dim + part.u[:, None] * mean
            leverage = part.w * (inverse.d @ z.square().T / dim + ratio(part.u**2, uu))
            if part.repeats is not None:
                leverage = leverage / part.repeats
            yield part, part.y - (part.y - fitted) / (1 - leverage).clamp(min=1e-12)[:, :, None]

    least = math.inf
    known: dict[float, list[Tensor]] = {}  # The predictions of the best α that was tried alone.

    def losses(inverse: Inverse) -> Tensor:
        nonlocal least, known
        total, kept = rhs.new_zeros(len(inverse.alphas)), []
        for part, found in left_out(inverse):
            total = total + (found - part.y).square().sum(2) @ part.w
            kept += [found[0]] if len(found) == 1 else []
        if kept and total < least and not is_tracked:
            least, known = float(total), {inverse.alphas[0]: kept}
        return total

    unit = float(moments.xx.detach().trace()) / count
    best = choose(matrix, alphas, unit, losses, 3 * len(rows) / dim, may_round=may_sample)
    bands = known.get(best.alphas[0]) or [found[0] for _, found in left_out(best)]
    return solution(best, LeftOut(torch.cat(bands), rows.y, rows.w, rows.repeats, sampled=some))
