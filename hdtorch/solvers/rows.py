"""The design matrix X, with its bipolar columns kept packed."""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from hdtorch.backends import gradients
from hdtorch.encoders.base import Encoder, Part

_BAND = 1024  # Rows of a symmetric matrix that are computed at a time.


def _packed(part: Part) -> bool:
    return part.data.dtype == torch.int64


def _add_dots(total: Tensor, a: Tensor, b: Tensor, length: int, gain: float) -> None:
    """Adds gain times the dot products of packed rows of `length` signs."""
    for first in range(0, len(b), _BAND):  # In tiles that stay in cache.
        dots = torch.ops.hdtorch.hamming(a, b[first : first + _BAND]).mul_(-2).add_(length)
        total[:, first : first + _BAND].add_(dots, alpha=gain)


def _times(part: Part, matrix: Tensor) -> Tensor:
    """data · matrixᵀ"""
    if _packed(part):
        return gradients.linear(part.data[None], matrix[None])[0] * part.dim
    return torch.cat([rows.double() @ matrix.T for rows in part.data.split(_BAND)])


def _sum(part: Part, weights: Tensor) -> Tensor:
    """weightsᵀ · data"""
    if _packed(part):
        return gradients.accumulate(part.data[None], weights[None], part.dim)[0]
    total = weights.new_zeros(weights.shape[1], part.dim)
    for rows, some in zip(part.data.split(_BAND), weights.split(_BAND)):
        total = total + some.T @ rows.double()
    return total


@dataclass
class Rows:
    """X = diag(scale) · [parts side by side]. Every product is in float64."""

    parts: Sequence[Part]
    scale: Tensor

    @classmethod
    def encode(cls, encoder: Encoder, x: Tensor, normalized: bool) -> "Rows":
        """Δ(x) or φ(x). Rows that need a gradient are floats."""
        scale = 1 / encoder._norm(x) if normalized else x.new_ones(len(x), dtype=torch.float64)
        if encoder._wants_grad(x):
            return cls([Part(encoder._dense(x), encoder.dim)], scale)
        return cls(encoder._parts(x), scale)

    @classmethod
    def stack(cls, blocks: Sequence["Rows"]) -> "Rows":
        """One below the other. They must have the same `layout`."""
        if len(blocks) == 1:
            return blocks[0]
        columns = zip(*(block.parts for block in blocks))
        parts = [same[0]._replace(data=torch.cat([p.data for p in same])) for same in columns]
        return cls(parts, torch.cat([block.scale for block in blocks]))

    def __len__(self) -> int:
        return len(self.scale)

    def __getitem__(self, index: slice | Tensor) -> "Rows":
        return Rows([p._replace(data=p.data[index]) for p in self.parts], self.scale[index])

    @property
    def dim(self) -> int:
        return sum(part.dim for part in self.parts)

    @property
    def layout(self) -> list[tuple[object, ...]]:
        return [(part.data.dtype, *part[1:]) for part in self.parts]

    @property
    def nbytes(self) -> int:
        return sum(part.data.nbytes for part in self.parts)

    def _spans(self) -> Iterator[tuple[Part, slice]]:
        for part, end in zip(self.parts, itertools.accumulate(p.dim for p in self.parts)):
            yield part, slice(end - part.dim, end)

    def dense(self) -> Tensor:
        columns = []
        for part in self.parts:
            data = torch.ops.hdtorch.unpack(part.data, part.dim) if _packed(part) else part.data
            columns.append((data.double() + part.offset) * (part.gain * self.scale[:, None]))
        return torch.cat(columns, 1) if len(columns) > 1 else columns[0]

    def score(self, vectors: Tensor) -> Tensor:
        """X Mᵀ / D: [k, D] -> [n, k]."""
        total = vectors.new_zeros(len(self), len(vectors))
        for part, span in self._spans():
            some = vectors[:, span]
            total = total + part.gain * (_times(part, some) + part.offset * some.sum(1))
        return total * (self.scale[:, None] / self.dim)

    def sum(self, weights: Tensor) -> Tensor:
        """Wᵀ X: [n, k] -> [k, D]."""
        weights = weights * self.scale[:, None]
        totals = weights.sum(0)[:, None]
        return torch.cat([p.gain * (_sum(p, weights) + p.offset * totals) for p in self.parts], 1)

    def gram(self, other: "Rows") -> Tensor:
        """X X′ᵀ / D, from popcounts where both are packed."""
        if self.layout != other.layout:
            return torch.cat(
                [self.score(other[i : i + _BAND].dense()) for i in range(0, len(other), _BAND)], 1
            )
        total = self.scale.new_zeros(len(self), len(other))
        for a, b in zip(self.parts, other.parts):
            gain = a.gain**2 / self.dim
            if _packed(a):
                _add_dots(total, a.data, b.data, a.dim, gain)
            else:
                total.addmm_(a.data.double(), b.data.double().T, alpha=gain)
            if a.offset:
                ones = self.scale.new_full((1, a.dim), a.offset)
                total += gain * (_times(a, ones) + _times(b, ones).T + a.dim * a.offset**2)
        return total.mul_(self.scale[:, None]).mul_(other.scale)

    def add_covariance(self, matrix: Tensor, weights: Tensor) -> None:
        """Adds Xᵀ diag(weights) X / D to the lower triangle of `matrix`.

        Packed rows that share a weight are transposed, and counted by popcounts.
        """
        factors = weights * self.scale**2 / self.dim
        values, counts = factors.detach().unique(return_counts=True)
        rest = torch.ones_like(factors, dtype=torch.bool)
        if any(map(_packed, self.parts)) and not any(part.offset for part in self.parts):
            for value in values[counts >= min(64, len(self))].tolist():
                same = factors == value
                (self if same.all() else self[same])._add_unweighted(matrix, value)
                rest &= ~same
        for index in rest.nonzero()[:, 0].split(_BAND) if rest.any() else ():
            dense = self[index].dense()
            weighted = dense * (weights[index, None] / self.dim)
            for i in range(0, self.dim, _BAND):
                end = i + _BAND
                matrix[i:end, :end].addmm_(weighted[:, i:end].T, dense[:, :end])

    def _add_unweighted(self, matrix: Tensor, factor: float) -> None:
        spans = list(self._spans())
        flipped = [
            torch.ops.hdtorch.transpose(p.data, p.dim) if _packed(p) else p.data for p, _ in spans
        ]
        for i, (a, rows) in enumerate(spans):
            for j, (b, columns) in enumerate(spans[: i + 1]):
                block, gain = matrix[rows, columns], factor * a.gain * b.gain
                if _packed(a) and _packed(b):
                    for first in range(0, a.dim, _BAND // 2):
                        band = slice(first, first + _BAND // 2)
                        left = slice(0, band.stop if i == j else b.dim)
                        _add_dots(
                            block[band, left], flipped[i][band], flipped[j][left], len(self), gain
                        )
                    continue
                for first in range(0, len(self), 8 * _BAND):
                    p, q = (x._replace(data=x.data[first : first + 8 * _BAND]) for x in (a, b))
                    dots = _sum(p, q.data.double()).T if _packed(p) else _sum(q, p.data.double())
                    block.add_(dots, alpha=gain)
