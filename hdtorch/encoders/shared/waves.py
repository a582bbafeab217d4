"""Scores many rows by structured Fourier features on a CPU, where torch's cosine is most of the
cost. One pass in place replaces three that allocate."""

import math

import torch
from torch import Tensor

from hdtorch import backends
from hdtorch._core.inputs import in_chunks, is_concrete
from hdtorch._core.modes import is_tracked, is_transformed
from hdtorch.backends.reference import matmul

_CACHED = 1 << 17  # Features at a time: 512 KiB of float32, which stays in the cache.
_MOST_THREADS = 4  # A judgement: the pass uses one thread, so with more, torch catches up.
_MOST_ANGLE = 1 << 14  # The limit that csrc/cpu/waves.cpp states.


def applies(x: Tensor, vectors: Tensor, dim: int) -> bool:
    if is_transformed() or not is_concrete(x) or is_tracked(vectors):
        return False
    if backends.cpu_library is None or not (x.is_cpu and vectors.is_cpu):
        return False
    is_large = len(x) * dim >= _CACHED and torch.get_num_threads() <= _MOST_THREADS
    return is_large and vectors.dtype == torch.float32


def scores(t: Tensor, seed: Tensor, waves: Tensor, vectors: Tensor) -> Tensor | None:
    """⟨√2 cos(radii · W t + phases), v⟩ [n, k], or None if an angle may be too large."""
    (radii, phases), dim = waves.float().contiguous(), vectors.shape[1]

    def chunk(some: Tensor) -> Tensor:
        assert backends.cpu_library is not None
        values = torch.ops.hdtorch.hadamard(some, seed, dim).contiguous()
        pointers = values.data_ptr(), radii.data_ptr(), phases.data_ptr()
        backends.cpu_library.hdtorch_waves(*pointers, len(values), dim)
        return matmul(values, vectors.T)

    # The norm of a row of W is the square root of its padded width, which this bounds.
    row_norm = math.sqrt(max(2 * t.shape[1], 256)) * float(radii.max())
    if not float(t.norm(dim=1).max()) * row_norm + math.tau <= _MOST_ANGLE:
        return None
    return in_chunks(chunk, t.float(), max(_CACHED // dim, 1)) * (math.sqrt(2) / dim)
