"""Solves large systems with a float32 Cholesky factor, and refines the solutions in doubles.

The factor takes half the time of one in doubles, and as bands it takes a quarter of the memory.
Where α is too small for float32, it is made in doubles after all.
"""

import contextlib
import math
from dataclasses import dataclass

import torch
from torch import Tensor

from hdtorch._core.progress import progress

_BAND = 256  # Rows at a time. Each call then stays short, so that Ctrl-C is heard.
# Judgements. float32 is tried from this α, as a share of the trace, and is kept if it solves for
# a random vector to this relative error. Leverages are about as precise as that solution.
_LEAST_SINGLE_ALPHA, _MOST_SINGLE_ERROR = 1e-8, 1e-3
_REFINED_ERROR, _MOST_REFINEMENTS = 1e-10, 5


@dataclass
class Symmetric:
    """The matrix A = `lower` − v vᵀ, given by the lower triangle alone."""

    lower: Tensor
    v: Tensor | None = None

    def __len__(self) -> int:
        return len(self.lower)

    @property
    def trace(self) -> float:
        less = 0.0 if self.v is None else float(self.v.detach().square().sum())
        return abs(float(self.lower.detach().trace()) - less)

    @property
    def least_alpha(self) -> float:
        """Rounding in double precision hides any smaller shift of the diagonal."""
        return 1e-12 * self.trace + 1e-100

    def whole(self) -> Tensor:
        """A as one tensor, of which the lower triangle counts."""
        return self.lower if self.v is None else torch.addr(self.lower, self.v, self.v, alpha=-1)

    def band(self, first: int) -> Tensor:
        """A copy of some rows, up to their diagonal block."""
        end = first + _BAND
        rows = self.lower[first:end, :end]
        if self.v is None:
            return rows.clone()
        return torch.addr(rows, self.v[first:end], self.v[:end], alpha=-1)

    def times(self, x: Tensor) -> Tensor:
        """x A, for x [k, n]."""
        out = torch.zeros_like(x) if self.v is None else torch.outer(x @ self.v, -self.v)
        for first in range(0, len(self), _BAND):
            band = slice(first, first + _BAND)
            left, corner = self.lower[band, :first], self.lower[band, band]
            out[:, band] += x[:, :first] @ left.T + x[:, band] @ (corner.tril() + corner.tril(-1).T)
            out[:, :first].addmm_(x[:, band], left)
        return out


class Cholesky:
    """L Lᵀ = A + αI. It stands in for `Inverses` with one α, but passes no gradient.

    Args:
        matrix: A, in doubles.
        alpha: It is raised to where rounding cannot break the factorisation.
        may_round: Whether to try float32.
    """

    def __init__(self, matrix: Symmetric, alpha: float, may_round: bool = True) -> None:
        self.matrix, self.alphas = matrix, [alpha]
        self.shift, self.d = max(alpha, matrix.least_alpha), matrix.lower.new_ones(1, len(matrix))
        self.unit = matrix.trace / len(matrix) + self.shift  # Keeps any scale within float32.
        if may_round and alpha >= _LEAST_SINGLE_ALPHA * matrix.trace:
            with contextlib.suppress(torch.linalg.LinAlgError):
                self._factorise(torch.float32)
                self.error = self._probed_error()
                if self.error <= _MOST_SINGLE_ERROR:
                    return
        self.error = 0.0
        while True:
            try:
                return self._factorise(torch.float64)
            except torch.linalg.LinAlgError:
                if not self.shift < matrix.trace + 1:
                    raise
                self.shift *= 100

    def whiten(self, rows: Tensor) -> Tensor:
        """L⁻¹ x for each row x of [m, n], in the precision of the factor."""
        scales = _scales(rows)
        whitened = self._forward_((rows / scales).to(self.bands[0].dtype))
        return whitened * (scales / math.sqrt(self.unit))

    def colour(self, white: Tensor) -> Tensor:
        """Gives rows of standard normal numbers the covariance (A + αI)⁻¹."""
        coloured = self._backward_(white.to(self.bands[0].dtype, copy=True))
        return coloured.double() / math.sqrt(self.unit)

    def diagonals(self, index: Tensor) -> Tensor:
        """Some diagonal entries of the inverse, [1, len(index)]."""
        units = self.bands[0].new_zeros(len(index), len(self.matrix)).scatter_(1, index[:, None], 1)
        return self._forward_(units).square_().sum(1).double()[None] / self.unit

    def solve(self, which: int, b: Tensor, tolerance: float = _REFINED_ERROR) -> Tensor:
        """(A + αI)⁻¹ b, for b [n, k], to about this relative error."""
        b = b.T.contiguous()
        x = self._roughly(b)
        for _ in range(_MOST_REFINEMENTS if self.error else 0):
            x += (step := self._correction(x, b))
            # Each step leaves about `error` of what it corrects.
            if (self.error * step.norm(dim=1) <= tolerance * x.norm(dim=1)).all():
                break
        return x.T

    def nearest_signs(self, rows: Tensor) -> Tensor:
        """For each row v [k, n], signs q that make (v − q)ᵀ (A + αI) (v − q) small.

        This is Babai's nearest plane: each component is rounded after it has taken up the errors of
        the later ones.
        """
        errors = rows.T.to(self.bands[0].dtype, memory_format=torch.contiguous_format, copy=True)
        owed, signs = torch.zeros_like(errors), torch.empty_like(errors)
        for i, band in reversed(list(enumerate(self.bands))):
            first, end = i * _BAND, band.shape[1]
            for j in reversed(range(first, end)):
                pivot, column = band[j - first, j], band[j + 1 - first :, j]
                wanted = errors[j] + (owed[j] + column @ errors[j + 1 : end]) / pivot
                signs[j] = 1 - 2.0 * (wanted < 0)
                errors[j] -= signs[j]
            owed[:first].addmm_(band[:, :first].T, errors[first:end])
        return signs.T

    def _factorise(self, dtype: torch.dtype) -> None:
        self.bands: list[Tensor] = []  # The rows of L / √unit, each band up to its diagonal block.
        self.corners: list[Tensor] = []  # In float32, the inverses of those blocks.
        for first in progress(range(0, len(self.matrix), _BAND), "factorise"):
            band = self.matrix.band(first)
            band[:, first:].diagonal().add_(self.shift)
            band = band.div_(self.unit).to(dtype)
            left, corner = self._forward_(band[:, :first]), band[:, first:]
            corner.copy_(torch.linalg.cholesky(corner.addmm_(left, left.T, alpha=-1)))
            self.bands.append(band)
            if dtype == torch.float32:
                eye = torch.eye(len(corner), dtype=dtype, device=corner.device)
                self.corners.append(torch.linalg.solve_triangular(corner, eye, upper=False))

    def _over_corner(self, x: Tensor, i: int, transposed: bool) -> Tensor:
        """x T⁻¹, for band i's diagonal block T or its transpose. A product is twice as fast as
        substitution, and the refinement makes up for its lower precision."""
        corner = self.corners[i] if self.corners else self.bands[i][:, i * _BAND :]
        corner = corner.T if transposed else corner
        if self.corners:
            return x @ corner
        return torch.linalg.solve_triangular(corner, x, upper=transposed, left=False)

    def _forward_(self, x: Tensor) -> Tensor:
        """Forward substitution, in place, with the bands that there are."""
        for i, band in enumerate(self.bands):
            first, part = i * _BAND, x[:, i * _BAND : band.shape[1]]
            part.addmm_(x[:, :first], band[:, :first].T, alpha=-1)
            part.copy_(self._over_corner(part, i, transposed=True))
        return x

    def _roughly(self, b: Tensor) -> Tensor:
        """Solves for each row of b, in the precision of the factor."""
        scales = _scales(b)
        x = self._backward_(self._forward_((b / scales).to(self.bands[0].dtype)))
        return x * (scales / self.unit)

    def _backward_(self, x: Tensor) -> Tensor:
        """Back substitution, in place."""
        for i, band in reversed(list(enumerate(self.bands))):
            first, part = i * _BAND, x[:, i * _BAND : band.shape[1]]
            part.copy_(self._over_corner(part, i, transposed=False))
            x[:, :first].addmm_(part, band[:, :first], alpha=-1)
        return x

    def _correction(self, x: Tensor, b: Tensor) -> Tensor:
        return self._roughly(b - self.matrix.times(x) - self.shift * x)

    def _probed_error(self) -> float:
        generator = torch.Generator().manual_seed(0)
        b = torch.randn(1, len(self.matrix), generator=generator, dtype=torch.float64, device="cpu")
        x = self._roughly(b := b.to(self.d.device))
        return float(self._correction(x, b).norm() / x.norm())


def _scales(rows: Tensor) -> Tensor:
    return rows.abs().amax(1, keepdim=True).clamp(min=1e-300)
