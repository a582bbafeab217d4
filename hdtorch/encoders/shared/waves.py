"""Structured Fourier features of many rows on a CPU, in one pass that keeps no floats."""

import math

import torch
from torch import Tensor, nn

from hdtorch import backends
from hdtorch._core.inputs import is_concrete
from hdtorch._core.modes import is_tracked, is_transformed

BYTE = math.sqrt(2) / 127
# Rows and features that are worth it. The kernel takes a vector of rows at a time.
_FEWEST_ROWS, _FEWEST = 16, 1 << 15
_MOST_ANGLE = 1 << 14  # The limit that csrc/cpu/generic/real_waves.h states.


def applies(x: Tensor, vectors: Tensor, dim: int) -> bool:
    if is_transformed() or not is_concrete(x) or is_tracked(vectors):
        return False
    if not {type(x), type(vectors)} <= {Tensor, nn.Parameter}:  # A subclass may have no memory.
        return False
    if backends.cpu_library is None or not (x.is_cpu and vectors.is_cpu):
        return False
    is_worth_it = len(x) >= _FEWEST_ROWS and len(x) * dim >= _FEWEST
    return is_worth_it and vectors.dtype == torch.float32 and vectors.shape[1:] == (dim,)


def scores(t: Tensor, seed: Tensor, waves: Tensor, vectors: Tensor) -> Tensor | None:
    """⟨√2 cos(radii · W t + phases), v⟩ [n, k], or None if an angle may be too large."""
    if not _is_in_range(t, waves):
        return None
    dim, out = waves.shape[1], vectors.new_empty(len(t), len(vectors))
    backends.call("wave_scores", t, seed, waves.float(), vectors, out, *t.shape, dim, len(vectors))
    return out.mul_(math.sqrt(2) / dim)


def as_bytes(t: Tensor, seed: Tensor, waves: Tensor) -> Tensor | None:
    """The features [n, D] as int8, in units of `BYTE`, or None as for `scores`."""
    if not _is_in_range(t, waves):
        return None
    out = t.new_empty(len(t), waves.shape[1], dtype=torch.int8)
    backends.call("wave_bytes", t, seed, waves.float(), out, *t.shape, waves.shape[1])
    return out


def _is_in_range(t: Tensor, waves: Tensor) -> bool:
    # The norm of a row of W is the square root of its padded width, which this bounds.
    row_norm = math.sqrt(max(2 * t.shape[1], 256)) * float(waves[0].max())
    return float(t.norm(dim=1).max()) * row_norm + math.tau <= _MOST_ANGLE
