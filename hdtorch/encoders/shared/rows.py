"""Encoded rows, with their bipolar components kept packed."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from hdtorch import backends
from hdtorch.backends import gradients
from hdtorch.backends.reference import matmul

# Float rows are cast to their factor's dtype a band at a time. Both limits are judgements.
_BAND = 1024  # The most rows in a band.
_CACHED = 1 << 16  # On a CPU, the most floats for each output, so that a band stays in the cache.


class Part(NamedTuple):
    """Some components of encoded rows: gain · (data + offset).

    The data is packed, or floats. Where the CPU library serves, floats may be rounded to int8.
    """

    data: Tensor
    dim: int
    gain: float = 1.0
    offset: float = 0.0


def is_packed(data: Tensor) -> bool:
    return data.dtype == torch.int64


def with_data(part: Part, data: Tensor) -> Part:
    return Part(data, part.dim, part.gain, part.offset)


def _band(part: Part, factor: Tensor, outputs: int) -> int:
    if part.data.dtype == factor.dtype or not factor.is_cpu:
        return _BAND
    return min(max(_CACHED // part.dim, 8) * max(outputs, 1), _BAND)


def times(part: Part, matrix: Tensor) -> Tensor:
    """data · matrixᵀ"""
    if is_packed(part.data):
        return gradients.linear(part.data[None], matrix[None])[0] * part.dim
    if part.data.dtype == torch.int8 and matrix.dtype == torch.float32:
        out = matrix.new_empty(len(part.data), len(matrix))
        backends.call("thin_dots", part.data, matrix, out, *part.data.shape, len(matrix))
        return out
    bands = part.data.split(_band(part, matrix, len(matrix)))
    return torch.cat([matmul(rows, matrix.T) for rows in bands])


def summed(part: Part, weights: Tensor) -> Tensor:
    """weightsᵀ · data"""
    if is_packed(part.data):
        return gradients.accumulate(part.data[None], weights[None], part.dim)[0]
    if part.data.dtype == torch.int8 and weights.dtype == torch.float32:
        out = weights.new_empty(weights.shape[1], part.dim)
        backends.call("thin_sums", part.data, weights, out, *part.data.shape, len(out))
        return out
    total = weights.new_zeros(weights.shape[1], part.dim)
    band = _band(part, weights, weights.shape[1])
    for rows, some in zip(part.data.split(band), weights.split(band)):
        total = total + matmul(some.T, rows.to(weights.dtype))
    return total


@dataclass
class Rows:
    """X = diag(scale) · [parts side by side], [n, D]. A product is in the dtype of its factor."""

    parts: Sequence[Part]
    scale: Tensor  # In float64.

    @classmethod
    def stack(cls, blocks: Sequence["Rows"]) -> "Rows":
        """Concatenates their rows. They must have the same `layout`."""
        if len(blocks) == 1:
            return blocks[0]
        columns = zip(*(block.parts for block in blocks))
        parts = [with_data(same[0], torch.cat([p.data for p in same])) for same in columns]
        return cls(parts, torch.cat([block.scale for block in blocks]))

    def __len__(self) -> int:
        return len(self.scale)

    def __getitem__(self, index: slice | Tensor) -> "Rows":
        return Rows([with_data(p, p.data[index]) for p in self.parts], self.scale[index])

    @property
    def dim(self) -> int:
        return sum(part.dim for part in self.parts)

    @property
    def layout(self) -> list[tuple[object, ...]]:
        return [(p.data.dtype, p.dim, p.gain, p.offset) for p in self.parts]

    @property
    def nbytes(self) -> int:
        return sum(part.data.nbytes for part in self.parts)

    def spans(self) -> Iterator[tuple[Part, slice]]:
        """Each part, and the components that it fills."""
        for part, end in zip(self.parts, itertools.accumulate(p.dim for p in self.parts)):
            yield part, slice(end - part.dim, end)

    def with_floats(self, change: Callable[[Tensor], Tensor]) -> "Rows":
        parts = [p if is_packed(p.data) else with_data(p, change(p.data)) for p in self.parts]
        return Rows(parts, self.scale)

    def dense(self, dtype: torch.dtype = torch.float64) -> Tensor:
        """X as floats."""
        columns = []
        for data, dim, gain, offset in self.parts:
            floats = torch.ops.hdtorch.unpack(data, dim) if is_packed(data) else data
            columns.append((floats.to(dtype) + offset) * (gain * self.scale[:, None]).to(dtype))
        return torch.cat(columns, 1) if len(columns) > 1 else columns[0]

    def score(self, vectors: Tensor) -> Tensor:
        """X Mᵀ / D: [k, D] -> [n, k]."""
        total = vectors.new_zeros(len(self), len(vectors))
        for part, span in self.spans():
            some = vectors[:, span]
            total = total + part.gain * (times(part, some) + part.offset * some.sum(1))
        return total * (self.scale[:, None] / self.dim).to(total.dtype)

    def sum(self, weights: Tensor) -> Tensor:
        """Wᵀ X: [n, k] -> [k, D]."""
        weights = weights * self.scale[:, None].to(weights.dtype)
        sums = []
        for part in self.parts:
            total = summed(part, weights)
            if part.offset:
                total = total + part.offset * weights.sum(0)[:, None]
            sums.append(total if part.gain == 1 else part.gain * total)
        return torch.cat(sums, 1) if len(sums) > 1 else sums[0]

    def bind(self, other: "Rows") -> "Rows":
        """Each row with the same row of `other`: still packed, if both are plain bits."""
        if self.layout == other.layout == [(torch.int64, self.dim, 1.0, 0.0)]:
            words = self.parts[0].data ^ other.parts[0].data
            return Rows([Part(words, self.dim)], self.scale * other.scale)
        return Rows([Part(self.dense() * other.dense(), self.dim)], torch.ones_like(self.scale))
