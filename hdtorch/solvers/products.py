"""Products of encoded rows with each other, by popcounts where they are packed, in float64."""

import torch
from torch import Tensor

from hdtorch.backends.reference import matmul
from hdtorch.encoders.shared.rows import Rows, is_packed, summed, times, with_data

_BAND = 1024  # Rows of a symmetric matrix that are computed at a time. A judgement.
_LEAST_COUNTED = 64  # Fewer rows than fill a word are not worth transposing.


def _add_dots(total: Tensor, a: Tensor, b: Tensor, length: int, gain: float) -> None:
    """Adds gain times the dot products of packed rows of `length` signs."""
    for first in range(0, len(b), _BAND):  # In tiles that stay in cache.
        dots = torch.ops.hdtorch.hamming(a, b[first : first + _BAND]).mul_(-2).add_(length)
        total[:, first : first + _BAND].add_(dots, alpha=gain)


def gram(rows: Rows, others: Rows, is_rough: bool = False) -> Tensor:
    """X X′ᵀ / D. With `is_rough`, float32 parts are multiplied in float32."""
    if rows.layout != others.layout:
        bands = (others[i : i + _BAND] for i in range(0, len(others), _BAND))
        return torch.cat([rows.score(band.dense()) for band in bands], 1)
    total = rows.scale.new_zeros(len(rows), len(others))
    for a, b in zip(rows.parts, others.parts):
        gain = a.gain**2 / rows.dim
        if is_packed(a.data):
            _add_dots(total, a.data, b.data, a.dim, gain)
        elif is_rough and a.data.dtype == torch.float32:
            total.add_(matmul(a.data, b.data.T), alpha=gain)
        else:
            total.addmm_(a.data.double(), b.data.double().T, alpha=gain)
        if a.offset:
            ones = rows.scale.new_full((1, a.dim), a.offset)
            total += gain * (times(a, ones) + times(b, ones).T + a.dim * a.offset**2)
    return total.mul_(rows.scale[:, None]).mul_(others.scale)


def add_covariance(matrix: Tensor, rows: Rows, weights: Tensor, is_rough: bool = False) -> None:
    """Adds Xᵀ diag(weights) X / D to the lower triangle of `matrix`.

    Packed rows that share a weight are transposed, and counted by popcounts. With `is_rough`, the
    others are multiplied in float32.
    """
    factors = weights * rows.scale**2 / rows.dim
    values, counts = factors.detach().unique(return_counts=True)
    rest = torch.ones_like(factors, dtype=torch.bool)
    if any(is_packed(p.data) for p in rows.parts) and not any(p.offset for p in rows.parts):
        for value in values[counts >= min(_LEAST_COUNTED, len(rows))].tolist():
            same = factors == value
            _add_unweighted(matrix, rows if same.all() else rows[same], value)
            rest &= ~same
    for index in rest.nonzero()[:, 0].split(_BAND) if rest.any() else ():
        if is_rough:
            _add_roughly(matrix, rows[index], weights[index])
            continue
        dense = rows[index].dense()
        weighted = dense * (weights[index, None] / rows.dim)
        for i in range(0, rows.dim, _BAND):
            end = i + _BAND
            matrix[i:end, :end].addmm_(weighted[:, i:end].T, dense[:, :end])


def _add_roughly(matrix: Tensor, rows: Rows, weights: Tensor) -> None:
    dense, unit = rows.dense(torch.float32), float(weights.abs().max()) or 1.0
    weighted = dense * (weights[:, None] / unit).float()
    for i in range(0, rows.dim, _BAND // 4):
        end = i + _BAND // 4
        products = matmul(weighted[:, i:end].T, dense[:, :end])
        matrix[i:end, :end].add_(products, alpha=unit / rows.dim)


def _add_unweighted(matrix: Tensor, rows: Rows, factor: float) -> None:
    spans, count = list(rows.spans()), len(rows)
    columns = [
        torch.ops.hdtorch.transpose(p.data, p.dim) if is_packed(p.data) else p.data
        for p in rows.parts
    ]
    for i, (a, down) in enumerate(spans):
        for j, (b, across) in enumerate(spans[: i + 1]):
            block, gain = matrix[down, across], factor * a.gain * b.gain
            if is_packed(a.data) and is_packed(b.data):
                for first in range(0, a.dim, _BAND // 2):
                    band = slice(first, first + _BAND // 2)
                    left = slice(0, band.stop if i == j else b.dim)
                    _add_dots(block[band, left], columns[i][band], columns[j][left], count, gain)
                continue
            for first in range(0, count, 8 * _BAND):
                p, q = (with_data(part, part.data[first : first + 8 * _BAND]) for part in (a, b))
                if is_packed(p.data):
                    block.add_(summed(p, q.data.double()).T, alpha=gain)
                else:
                    block.add_(summed(q, p.data.double()), alpha=gain)
