"""Several encodings side by side, whose kernels add. The tuner builds these; they are private."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from hdtorch.encoders.base import Encoder, Part
from hdtorch.encoders.surrogate import carrier


class _Member(nn.Module):
    """One encoder of a stack: the columns that it reads, the components that it fills, its gain."""

    columns: Tensor

    def __init__(self, encoder: Encoder, columns: Sequence[int], start: int, gain: float) -> None:
        super().__init__()
        self.encoder, self.start, self.gain = encoder, start, gain
        self.register_buffer("columns", torch.tensor(list(columns), dtype=torch.int64))

    def forward(self, x: Tensor) -> Tensor:
        if self.columns.shape[0] == 0:
            return x
        chosen = x.index_select(1, self.columns)
        return chosen.squeeze(1) if self.encoder._event_axes == 0 else chosen


class StackEncoder(Encoder):
    """φ = (g₁ φ₁, g₂ φ₂, …), with gains that make the kernel Σ varianceᵢ kᵢ.

    Args:
        members: An encoder, its columns (none for all of x), and its variance.
        width: The columns of x, or -1 for tokens.
    """

    def __init__(self, members: Sequence[tuple[Encoder, Sequence[int], float]], width: int) -> None:
        dim = sum(encoder.dim for encoder, _, _ in members)
        gains = [math.sqrt(variance * dim / encoder.dim) for encoder, _, variance in members]
        super().__init__(dim, False, 1, width, gains=gains)
        self.members: Any = nn.ModuleList()
        start = 0
        for (encoder, columns, _), gain in zip(members, gains):
            self.members.append(_Member(encoder, columns, start, gain))
            start += encoder.dim

    def _chunk(self) -> int:
        return min(member.encoder._chunk() for member in self.members)

    def _dense(self, x: Tensor) -> Tensor:
        parts = [member.gain * member.encoder._dense(member(x)) for member in self.members]
        return torch.cat(parts, 1) + carrier(x.detach()).sum(1, keepdim=True).to(parts[0].dtype)

    def _parts(self, x: Tensor) -> list[Part]:
        return [m.encoder._parts(m(x))[0]._replace(gain=m.gain) for m in self.members]

    def _score(self, x: Tensor, weight: Tensor) -> Tensor:
        total = weight.new_zeros([1, 1])
        for member in self.members:
            size = member.encoder.dim
            score = member.encoder._score(member(x), weight.narrow(1, member.start, size))
            total = total + score * (member.gain * size / self.dim)
        return total

    def _sum(self, x: Tensor, weights: Tensor) -> Tensor:
        return torch.cat([m.gain * m.encoder._sum(m(x), weights) for m in self.members], 2)
