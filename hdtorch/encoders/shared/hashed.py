"""Encoders that draw their bits from a hash, and the surrogate gradient that they share."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor

from hdtorch._core.inputs import widen
from hdtorch._core.modes import is_plain_eager
from hdtorch._core.state.roles import Roles
from hdtorch.backends.reference import named
from hdtorch.encoders.shared import norms
from hdtorch.encoders.shared.inputs import NUMBER
from hdtorch.encoders.shared.packed_sum import PackedSum
from hdtorch.encoders.shared.surrogate import Surrogate, carrier


class FusedColumns(NamedTuple):
    """What the kernels need to encode and to normalise F columns."""

    geometry: Tensor  # [F, 4], with any trained length scales.
    columns: Tensor  # [F, 3]
    profiles: Tensor  # [F, 2, 515]


class Hashed(Surrogate):
    """The gradient of φ is a central difference over ± a quarter of the length scale.

    The operands are positions t [n, F], in length scales, and the kernels' `columns`. A probe is φ
    with one field moved by that step; csrc/format.h defines it. The backward kernel holds no probe
    in memory. The relaxed form is φ plus the probes, whose weights are zero but carry the gradient.
    """

    def _bits(self, operands: list[Tensor], marked: bool) -> tuple[Tensor, Tensor]:
        t, columns = operands
        words = self._encode_product(t, columns, self.dim)
        return words, words  # Every component passes a gradient, so nothing reads the second.

    def _backward(
        self, operands: list[Tensor], words: Tensor, near: Tensor, grad: Tensor
    ) -> list[Tensor]:
        t, columns = operands
        return [self._position_grad(t, columns, None, words, None, grad)]

    def _all_probes(
        self, operands: list[Tensor], words: Tensor, near: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The probes up and then down, [n, 2 P, W], and the positions that they move, [n, P]."""
        t, columns = operands
        return self._probes(t, columns, None, words, None), t

    def _fused_columns(self) -> FusedColumns | None:
        """None unless it binds built-in columns. A subclass may have a normaliser of its own."""
        return None

    def _fast_transform(self, rows: Tensor, weights: Tensor) -> Tensor | None:
        can_fuse = self._fused and not self._portable and is_plain_eager()
        if not can_fuse or (fused := self._fused_columns()) is None:
            return None
        x = rows.to(torch.float64).reshape(len(rows), len(fused.columns))
        reciprocals = norms.reciprocal(x, fused.geometry, fused.profiles, True)
        weights = (weights * reciprocals.view(weights.shape)).to(weights.dtype)
        t = positions(x, fused.geometry)
        return PackedSum.apply(t, weights, fused.columns, self.dim, self._with_gradient)

    def _position_grad(
        self,
        t: Tensor,
        columns: Tensor,
        roles: Tensor | None,
        words: Tensor,
        near: Tensor | None,
        grad: Tensor,
    ) -> Tensor:
        if not (grad.requires_grad and torch.is_grad_enabled()):
            return torch.ops.hdtorch.hashed_slopes(t.detach(), columns, roles, words, near, grad)
        # The kernel has no gradient of its own, which a second derivative needs.
        scores = torch.ops.hdtorch.linear(
            self._probes(t, columns, roles, words, near), grad.unsqueeze(1)
        )
        up, down = scores.squeeze(2).double().chunk(2, 1)
        return 2 * self.dim * (up - down)

    def _probes(
        self, t: Tensor, columns: Tensor, roles: Tensor | None, words: Tensor, near: Tensor | None
    ) -> Tensor:
        """Every field moved up, and then every field moved down: [n, 2 F, W]."""
        t, words = t.detach(), words.unsqueeze(1)
        step = (named(columns).symbols == 0).to(t.dtype) / 4
        if roles is None:
            steps = torch.diag(step)
            points = t.unsqueeze(1) + torch.cat([0 * steps[:1], steps, -steps])
            values = self._encode_product(points.flatten(0, 1), columns, self.dim)
            values = values.unflatten(0, [points.shape[0], points.shape[1]])
            flips = torch.bitwise_xor(values[:, 1:], values[:, :1])
        else:
            points = torch.stack([t, t + step, t - step], 1)
            values = self._encode_product(points.reshape(-1, 1), columns, self.dim)
            values = values.unflatten(0, [t.shape[0], 3, t.shape[1]])
            against = torch.bitwise_xor(torch.bitwise_xor(values[:, 0], roles), words)
            flips = torch.bitwise_xor(values[:, 1:], values[:, :1])
            flips = torch.bitwise_and(flips, torch.bitwise_not(against).unsqueeze(1)).flatten(1, 2)
        if near is not None:
            flips = torch.bitwise_and(flips, near.unsqueeze(1))
        return torch.bitwise_xor(words, flips)

    def _weighted_rows(
        self, operands: list[Tensor], words: Tensor, near: Tensor
    ) -> tuple[Tensor, Tensor]:
        """φ and its probes, [n, 1 + 2 P, W], and their weights in the relaxed form."""
        probes, moved = self._all_probes(operands, words, near)
        factors = 2 * carrier(moved)
        weights = torch.cat([torch.ones_like(factors[:, :1]), factors, -factors], 1)
        return torch.cat([words.unsqueeze(1), probes], 1), weights.unsqueeze(2)

    def _relaxed(self, operands: list[Tensor], words: Tensor, near: Tensor) -> Tensor:
        rows, weights = self._weighted_rows(operands, words, near)
        return self._accumulate(rows, weights.to(widen(self._like).dtype), self.dim).squeeze(1)

    def _relaxed_score(
        self, operands: list[Tensor], words: Tensor, near: Tensor, weight: Tensor
    ) -> Tensor:
        rows, weights = self._weighted_rows(operands, words, near)
        scores = self._linear(rows.flatten(0, 1), weight)
        scores = scores.unflatten(0, [rows.shape[0], rows.shape[1]])
        return (scores * weights.to(scores.dtype)).sum(1)


class Geometry(NamedTuple):
    """Where the cells of one column lie, or of several."""

    origin: Tensor
    scale: Tensor
    low: Tensor
    high: Tensor


def geometry_of(packed: Tensor) -> Geometry:
    origin, scale, low, high = packed.unbind(-1)
    return Geometry(origin, scale, low, high)


def positions(x: Tensor, geometry: Tensor) -> Tensor:
    """x in length scales from the origin."""
    origin, scale = geometry.select(-1, 0), geometry.select(-1, 1)  # Faster than all four.
    return (x.to(torch.float64) - origin) / scale


class ColumnEncoder(Hashed):
    """An encoder of one number, which the fused kernels know as a row of their `columns`."""

    _roles = Roles(constant=("_column", "_geometry"), seeded=("_column",), unbounded=("_geometry",))
    _column: Tensor  # As `Columns` lists it.
    _geometry: Tensor  # As `Geometry` lists it.

    def __init__(
        self, dim: int, bipolar: bool, column: list[int], geometry: list[float], **config: Any
    ) -> None:
        super().__init__(dim, bipolar, NUMBER, **config)
        self._fused = self.bipolar
        self._set_constants(
            _column=torch.tensor([column], device="cpu"),
            _geometry=torch.tensor(geometry, dtype=torch.float64, device="cpu"),
        )

    def _cells(self) -> tuple[Tensor, Tensor]:
        """Its geometry, with any trained length scale, and its row of the kernels' `columns`."""
        return self._geometry, self._column

    def _operands(self, x: Tensor) -> list[Tensor]:
        geometry, column = self._cells()
        return [positions(x, geometry).unsqueeze(1), column]

    def _flaw(self, state: Mapping[str, Tensor]) -> str:
        if state["_geometry"].dtype != torch.float64:
            return "_geometry was narrowed from float64, which moves the cells; keep its dtype"
        origin, scale, low, high = state["_geometry"].tolist()
        is_valid = abs(origin) < torch.inf and 0 < scale < torch.inf and low <= high
        column = named(state["_column"])
        if not is_valid or column.period < 0 or column.symbols < 0:
            return "its bounds, length scale or period are impossible"
        return ""
