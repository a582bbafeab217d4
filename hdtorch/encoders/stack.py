"""Several encodings side by side, whose kernels add. `SumEncoder` is the public form of this."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from hdtorch._core.state.roles import Roles
from hdtorch._module import Module
from hdtorch.encoders.base import Encoder
from hdtorch.encoders.shared.builtin import Builtin
from hdtorch.encoders.shared.inputs import InputForm
from hdtorch.encoders.shared.rows import Part
from hdtorch.encoders.shared.surrogate import carrier


class _Member(Module):
    """One encoder of a stack: the columns that it reads, the components that it fills, its gain."""

    _roles, _has_header = Roles(constant=("columns",)), False
    columns: Tensor

    def __init__(self, encoder: Encoder, columns: Sequence[int], start: int, gain: float) -> None:
        super().__init__()
        self.encoder, self.start, self.gain = encoder, start, gain
        self.selects = len(columns) > 0
        self._follow(encoder)
        self._set_constants(columns=torch.tensor(list(columns), dtype=torch.int64, device="cpu"))

    def forward(self, x: Tensor) -> Tensor:
        if self.selects:
            x = x.index_select(1, self.columns)
        return self.encoder.read_rows(x, False).rows

    def dense(self, x: Tensor) -> Tensor:
        return self.gain * self.encoder._dense(self(x))

    def derived(self, x: Tensor, orders: list[int]) -> Tensor:
        """A partial derivative of its components, with an order for each column of x."""
        columns: list[int] = self.columns.tolist()
        own = [orders[column] for column in columns] if self.selects else orders
        if sum(own) < sum(orders):  # It is constant along a column that it does not read.
            return x.new_zeros([x.shape[0], self.encoder.dim], dtype=torch.float64)
        if sum(own) == 0:
            return self.dense(x).to(torch.float64)
        return self.gain * self.encoder.derive_rows(self(x), own, False)


class StackEncoder(Builtin):
    """φ = (g₁ φ₁, g₂ φ₂, …), with gains that make the kernel Σ varianceᵢ kᵢ.

    Args:
        members: An encoder, its columns (none for all of x), and its variance.
        width: The columns of x, or -1 for any number.
        axes: Those of one input, as in `InputForm`.
        config: Further arguments that a saved state must share.
    """

    def __init__(
        self,
        members: Sequence[tuple[Encoder, Sequence[int], float]],
        width: int,
        axes: int = 1,
        **config: object,
    ) -> None:
        dim = sum(encoder.dim for encoder, _, _ in members)
        gains = [math.sqrt(variance * dim / encoder.dim) for encoder, _, variance in members]
        super().__init__(dim, False, InputForm(axes, width), gains=gains, **config)
        self.members: Any = nn.ModuleList()
        start = 0
        for (encoder, columns, _), gain in zip(members, gains):
            self.members.append(_Member(encoder, columns, start, gain))
            start += encoder.dim

    def chunk_rows(self) -> int:
        return min(member.encoder.chunk_rows() for member in self.members)

    def derive_rows(self, rows: Tensor, orders: list[int], normalized: bool) -> Tensor:
        return self._derivative(rows, orders)

    def _derivative(self, rows: Tensor, orders: list[int]) -> Tensor:
        width = 1 if rows.dim() == 1 else rows.shape[1]
        if len(orders) != width:
            raise ValueError(f"order must have one integer for each of {width} columns")
        return torch.cat([member.derived(rows, orders) for member in self.members], 1)

    def _scaled(self, x: Tensor) -> Tensor:
        """The rows as the members read them."""
        return x

    def _dense(self, x: Tensor) -> Tensor:
        x = self._scaled(x)
        dense = torch.cat([member.dense(x) for member in self.members], 1)
        if not x.is_floating_point():
            return dense
        nan_or_zero = carrier(x.detach()).unsqueeze(-1).flatten(1).sum(1, keepdim=True)
        return dense + nan_or_zero.to(dense.dtype)

    def encode_rows(self, rows: Tensor, gradient: bool = True) -> list[Part]:
        rows = self._scaled(rows)
        parts: list[Part] = []
        for member in self.members:
            for part in member.encoder.encode_rows(member(rows), gradient):
                parts.append(Part(part.data, part.dim, member.gain * part.gain, part.offset))
        return parts

    def _score(self, x: Tensor, vectors: Tensor) -> Tensor:
        x, vectors = self._scaled(x), self._floats(vectors, self.dim, x)
        total = vectors.new_zeros([1, 1])
        for member in self.members:
            size = member.encoder.dim
            score = member.encoder.score_rows(member(x), vectors.narrow(1, member.start, size))
            total = total + score * (member.gain * size / self.dim)
        return total
