"""Ridge through the covariance of the components, in memory that does not grow with the rows."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from hdtorch._core.limits import require_memory
from hdtorch.solvers.factor import Inverses, choose, shifted_factor
from hdtorch.solvers.problem import Block, LeftOut, Solution, ratio
from hdtorch.solvers.products import add_covariance

# Leave-one-out costs D² a row. Up to the first number it covers all rows; past it, evenly spaced
# rows worth the second.
_LOO_IN_FULL, _LOO_SAMPLED = 2e12, 2e11
_BAND = 512  # Scored rows that are unpacked at a time.


@dataclass
class Moments:
    """The sufficient statistics: sums over rows, which add across batches and processes."""

    xx: Tensor  # Σ w x xᵀ / D, by its lower triangle
    yx: Tensor  # Σ w (y, u) xᵀ: [k + 1, D]
    yu: Tensor  # Σ w (y, u) u: [k + 1]
    # These give the noise where no row is left out. Format 1 may lack them.
    scatter: Tensor | None = None  # Σ w (y − u · mean)², [k]
    used: Tensor | None = None  # The number of rows with any weight.

    @staticmethod
    def shapes(dim: int, outputs: int) -> dict[str, tuple[int, ...]]:
        return {"xx": (dim, dim), "yx": (outputs + 1, dim), "yu": (outputs + 1,)}

    @staticmethod
    def require_room(dim: int, device: torch.device) -> None:
        require_memory(24.0 * dim**2, f"a primal solve at dim {dim}", device)

    @classmethod
    def zeros(cls, dim: int, outputs: int, device: torch.device) -> "Moments":
        cls.require_room(dim, device)
        shapes = cls.shapes(dim, outputs).values()
        xx, yx, yu = (torch.zeros(s, dtype=torch.float64, device=device) for s in shapes)
        return cls(xx, yx, yu, yu.new_zeros(outputs), yu.new_zeros(()))

    def __add__(self, other: "Moments") -> "Moments":
        scatter = self._scatter_with(other.scatter, other.yu)
        used = None if self.used is None or other.used is None else self.used + other.used
        return Moments(self.xx + other.xx, self.yx + other.yx, self.yu + other.yu, scatter, used)

    def _scatter_with(self, scatter: Tensor | None, yu: Tensor) -> Tensor | None:
        """By Chan's rule, which a large mean does not upset."""
        if self.scatter is None or scatter is None:
            return None
        ours, theirs = self.yu[-1], yu[-1]
        apart = ratio(self.yu[:-1], ours) - ratio(yu[:-1], theirs)
        return self.scatter + scatter + apart.square() * ours * ratio(theirs, ours + theirs)

    def centred(self) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """The means of x and y; and about those, `xx` and Σ w x yᵀ."""
        (yx, ux), (yu, uu) = ((sums[:-1], sums[-1]) for sums in (self.yx, self.yu))
        centre = ratio(ux, uu)
        matrix = torch.addr(self.xx, centre, ux, alpha=-1 / len(ux))
        return centre, ratio(yu, uu), matrix, (yx - yu[:, None] * centre).T

    def add(self, block: Block) -> "Moments":
        """In place."""
        add_covariance(self.xx, block.rows, block.w)
        sides = block.w[:, None] * torch.cat([block.y, block.u[:, None]], 1)
        self.yx = self.yx + block.rows.sum(sides)
        yu = block.u @ sides
        centred = block.y - block.u[:, None] * ratio(yu[:-1], yu[-1])
        self.scatter = self._scatter_with(block.w @ centred.square(), yu)
        self.used = None if self.used is None else self.used + block.w.count_nonzero()
        self.yu = self.yu + yu
        return self

    def mapped(self, linear: Callable[[Tensor], Tensor]) -> "Moments":
        """As if the targets [n, k] had gone through a linear map."""
        yx = torch.cat([linear(self.yx[:-1].T).T, self.yx[-1:]])
        return Moments(self.xx, yx, torch.cat([linear(self.yu[None, :-1])[0], self.yu[-1:]]))


def stride(count: int, dim: int) -> int:
    """Every how many of `count` rows to leave out."""
    return 1 if count * dim**2 <= _LOO_IN_FULL else int(count * dim**2 / _LOO_SAMPLED)


def solve(
    moments: Moments, alphas: Sequence[float] | None, scored: Block | None, count: int
) -> Solution:
    """Solves (Σ w x xᵀ / D + αI) M = Σ w x y, with x and y centred on u.

    The rows `scored`, of all `count`, get leave-one-out predictions, and choose α.
    """
    centre, mean, matrix, sides = moments.centred()
    dim, uu = len(centre), moments.yu[-1]
    if scored is None:
        alpha = alphas[0] if alphas else 0.0
        factor, _ = shifted_factor(matrix, alpha)
        halfway = torch.linalg.solve_triangular(factor, sides, upper=False)
        vectors = torch.linalg.solve_triangular(factor.T, halfway, upper=True).T
        return Solution(vectors, mean - vectors @ centre / dim, alpha, None)

    def predict(inverses: Inverses) -> Tensor:
        half, d = inverses.half, inverses.d
        turned_centre, turned_sides = half @ centre, d[:, :, None] * (half @ sides)
        predictions = []
        for first in range(0, len(scored), _BAND):
            part = scored[first : first + _BAND]
            z = part.rows.dense() @ half.T - part.u[:, None] * turned_centre
            fitted = z @ turned_sides / dim + part.u[:, None] * mean
            leverage = part.w * (d @ z.square().T / dim + ratio(part.u**2, uu))
            if part.repeats is not None:
                leverage = leverage / part.repeats
            free = (1 - leverage).clamp(min=1e-12)[:, :, None]
            predictions.append(part.y - (part.y - fitted) / free)
        return torch.cat(predictions, 1)

    inverses, which, loo = choose(
        matrix,
        alphas,
        float(moments.xx.detach().trace()) / count,
        predict,
        lambda predictions: (predictions - scored.y).square().sum(2) @ scored.w,
        extra_cost=3 * len(scored) / dim,
    )
    vectors = inverses.solve(which, sides).T
    left_out = LeftOut(loo, scored.y, scored.w, scored.repeats)
    return Solution(vectors, mean - vectors @ centre / dim, inverses.alphas[which], left_out)
