"""Ridge with no intercept, which can cheaply take in a few rows, or give them up.

Most rows are "folded" into the matrix A = Σ w x xᵀ / D + αI, which is factorised. Recent rows are
kept beside it, and correct its solution by Woodbury's identity. A row is taken out by adding it
with a negative weight. With nothing folded, A is αI, and this is the dual form of ridge.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from hdtorch.encoders.shared.rows import Part, Rows
from hdtorch.solvers.cholesky import Cholesky, Symmetric
from hdtorch.solvers.factor import is_large
from hdtorch.solvers.products import add_covariance

# Numbers of recent rows, as shares of D, beyond which a new factorisation is about as fast. They
# follow from rough counts of operations.
_MOST_DUAL = 1 / 4  # While nothing is folded.
_MOST_RECENT, _MOST_AT_ONCE = 1 / 8, 1 / 32  # After that: in all, and in one update.
_TOLERANCE = 1e-7  # Of a solve. The weights end in float32.


class NotFitted(ValueError):
    """Rows were taken out that cannot have been put in."""

    def __str__(self) -> str:
        return "the fit lost its precision; sample_weight may vary too widely"


@dataclass(frozen=True)
class Folded:
    """Sums over the folded rows. Only their maker may call `add`, which works in place."""

    xx: Tensor  # Σ w x xᵀ / D, by its lower triangle.
    yx: Tensor  # Σ w y xᵀ, [k, D].

    def add(self, rows: Rows, y: Tensor, w: Tensor, is_rough: bool = False) -> None:
        add_covariance(self.xx, rows, w, is_rough)
        dtype = torch.float32 if is_rough else torch.float64
        unit = w.abs().max().clamp(min=1e-300)
        self.yx.add_(rows.sum((w[:, None] / unit * y).to(dtype)) * unit)


@dataclass(frozen=True)
class OnlineRidge:
    """Minimises Σᵢ wᵢ ‖yᵢ − ⟨M, xᵢ⟩‖² + α ⟨M, M⟩. No method changes it. All is in doubles."""

    alpha: float
    folded: Folded | None
    factor: Cholesky | None  # Of A, if any rows are folded.
    base: Tensor  # M of the folded rows alone, [k, D].
    x: Tensor  # The recent rows, [r, D].
    y: Tensor
    w: Tensor
    solved: Tensor  # x A⁻¹
    gram: Tensor  # x A⁻¹ xᵀ / D

    @classmethod
    def empty(cls, alpha: float, zeros: Tensor) -> "OnlineRidge":
        """With no rows, and so with the solution `zeros` [k, D]."""
        x, w = zeros.new_zeros(0, zeros.shape[1]), zeros.new_zeros(0)
        return cls(alpha, None, None, zeros, x, w.view(0, len(zeros)), w, x, w.view(0, 0))

    @classmethod
    def of(cls, alpha: float, totals: Folded) -> "OnlineRidge":
        matrix = Symmetric(totals.xx)
        try:
            factor = Cholesky(matrix, alpha, may_round=is_large(len(matrix)))
        except torch.linalg.LinAlgError:
            raise NotFitted from None
        if factor.shift > max(alpha, matrix.least_alpha):
            raise NotFitted
        base = factor.solve(0, totals.yx.T, _TOLERANCE).T
        return replace(cls.empty(alpha, base), folded=totals, factor=factor)

    def has_room(self, count: int) -> bool:
        """Whether `with_rows` is the cheaper way to take in so many."""
        total, dim = len(self.x) + count, self.base.shape[1]
        if self.factor is None:
            return total <= _MOST_DUAL * dim
        return total <= _MOST_RECENT * dim and count <= _MOST_AT_ONCE * dim

    def with_rows(self, x: Tensor, y: Tensor, w: Tensor) -> "OnlineRidge":
        """The weights w must all have one sign."""
        solved = x / self.alpha if self.factor is None else self.factor.solve(0, x.T, _TOLERANCE).T
        cross, own = (rows @ solved.T / x.shape[1] for rows in (self.x, x))
        if (w < 0).any():  # What remains of A must be positive definite.
            root = w.abs().sqrt()[:, None]
            leverages = root * (own - cross.T @ self._gain @ cross) * root.T
            if torch.linalg.cholesky_ex(torch.ones_like(w).diag() - leverages).info:
                raise NotFitted
        gram = torch.cat([torch.cat([self.gram, cross], 1), torch.cat([cross.T, own], 1)])
        new = {"x": x, "y": y, "w": w, "solved": solved}
        joined = {name: torch.cat([getattr(self, name), more]) for name, more in new.items()}
        return replace(self, gram=gram, **joined)  # type: ignore[arg-type]

    def with_outputs(self, count: int) -> "OnlineRidge":
        """With further outputs, whose targets have been zero."""

        def padded(values: Tensor) -> Tensor:
            return torch.constant_pad_nd(values, [0, 0, 0, count - len(values)])

        folded = self.folded and Folded(self.folded.xx, padded(self.folded.yx))
        return replace(self, folded=folded, base=padded(self.base), y=padded(self.y.T).T)

    def totals(self) -> Folded:
        """Of all the rows, as a new copy."""
        dim, folded = self.base.shape[1], self.folded
        xx = folded.xx.clone() if folded else self.x.new_zeros(dim, dim)
        totals = Folded(xx, folded.yx.clone() if folded else torch.zeros_like(self.base))
        if len(self.x):
            totals.add(Rows([Part(self.x, dim)], torch.ones_like(self.w)), self.y, self.w)
        return totals

    @cached_property
    def vectors(self) -> Tensor:
        """M, [k, D]."""
        return self._conditioned(self.base, self.y)

    def folded_variance(self, rows: Rows) -> Tensor:
        """x A⁻¹ xᵀ / D of each row. It stays the same until more rows are folded."""
        bands = (rows[first : first + 512].dense() for first in range(0, max(len(rows), 1), 512))
        if self.factor is None:
            return torch.cat([x.square().mean(1) for x in bands]) / self.alpha
        return torch.cat([self.factor.whiten(x).square().mean(1) for x in bands])

    def variance(self, rows: Rows, folded_variance: Tensor) -> Tensor:
        """The posterior variance at each row, over the noise's. Times w, it is the leverage."""
        if not len(self.x):
            return folded_variance
        cross = rows.score(self.solved)
        return folded_variance - (cross @ self._gain * cross).sum(1)

    def draws(self, count: int) -> Tensor:
        """Vectors [count, D] whose scores have that variance. No recent weight may be negative."""
        generator, dim = torch.Generator().manual_seed(0), self.base.shape[1]
        shape = count, dim + len(self.x)
        normal = torch.randn(shape, generator=generator, dtype=torch.float64, device="cpu")
        white, noise = normal.to(self.x.device).split([dim, len(self.x)], 1)
        draws = white / self.alpha**0.5 if self.factor is None else self.factor.colour(white)
        return self._conditioned(draws * dim**0.5, (noise / self.w.sqrt()).T)

    @cached_property
    def _gain(self) -> Tensor:
        """(diag(1 / w) + `gram`)⁻¹"""
        system = self.w[:, None] * self.gram
        system.diagonal().add_(1)
        return torch.linalg.solve(system, self.w.diag())

    def _conditioned(self, vectors: Tensor, targets: Tensor) -> Tensor:
        """Moves vectors that suit the folded rows towards the targets of the recent ones."""
        residuals = targets - self.x @ vectors.T / vectors.shape[1]
        return vectors + (self._gain @ residuals).T @ self.solved
