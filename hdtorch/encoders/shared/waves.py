"""Scores many rows by structured Fourier features on a CPU, where torch's cosine is most of the
cost. One pass in place replaces three that allocate."""

import math

import torch
from torch import Tensor

from hdtorch import backends
from hdtorch._core.inputs import in_chunks, is_concrete
from hdtorch._core.modes import is_tracked, is_transformed
from hdtorch.backends.reference import matmul

_FEWEST, _MOST = 1 << 15, 1 << 19  # Features that are worth it, and that stay in the cache.
_MOST_ANGLE = 1 << 14  # The limit that csrc/cpu/generic/cosines.h states.


def applies(x: Tensor, vectors: Tensor, dim: int) -> bool:
    if is_transformed() or not is_concrete(x) or is_tracked(vectors):
        return False
    if backends.cpu_library is None or not (x.is_cpu and vectors.is_cpu):
        return False
    return len(x) * dim >= _FEWEST and vectors.dtype == torch.float32


def scores(t: Tensor, seed: Tensor, waves: Tensor, vectors: Tensor) -> Tensor | None:
    """⟨√2 cos(radii · W t + phases), v⟩ [n, k], or None if an angle may be too large."""
    (radii, phases), dim = waves.float().contiguous(), vectors.shape[1]

    def chunk(some: Tensor) -> Tensor:
        assert backends.cpu_library is not None
        values = torch.ops.hdtorch.hadamard(some, seed, dim).contiguous()
        pointers = values.data_ptr(), radii.data_ptr(), phases.data_ptr()
        backends.cpu_library.hdtorch_waves(*pointers, len(values), dim)
        return matmul(vectors, values.T).T  # MKL is a third faster with the rows last.

    # The norm of a row of W is the square root of its padded width, which this bounds.
    row_norm = math.sqrt(max(2 * t.shape[1], 256)) * float(radii.max())
    if not float(t.norm(dim=1).max()) * row_norm + math.tau <= _MOST_ANGLE:
        return None
    return in_chunks(chunk, t.float(), max(_MOST // dim, 1)).contiguous() * (math.sqrt(2) / dim)
