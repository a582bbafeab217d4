"""Top-k, from the distances to one slab of keys at a time. Each program keeps the best of one part
of a slab in registers.

A candidate is distance << 38 | index, so that one comparison orders both.
"""

import torch
import triton
import triton.language as tl
from torch import Tensor

from hdtorch.backends.triton import common, hamming

SLAB = 1 << 24  # Distances at a time: 64 MiB.
_MOST_QUERIES = 4096  # In a slab.
_MOST_KEPT = 64  # For a larger k, torch selects from all of a slab.


@triton.jit
def _kernel(
    slab: tl.tensor,
    out: tl.tensor,
    count: tl.tensor,
    offset: tl.tensor,
    parts: tl.tensor,
    span: tl.tensor,
    KEPT: tl.constexpr,
    KEYS: tl.constexpr,
) -> None:
    program = tl.program_id(0).to(tl.int64)
    query, start = program // parts, program % parts * span
    nothing = tl.full((), 0x7FFFFFFFFFFFFFFF, tl.int64)
    slot = tl.arange(0, KEPT)
    best = nothing - 1 - slot  # Placeholders, all distinct.
    worst = nothing - 1
    for first in range(start, tl.minimum(start + span, count), KEYS):
        j = first + tl.arange(0, KEYS).to(tl.int64)
        distances = tl.load(slab + query * count + j, mask=j < count, other=0).to(tl.int64)
        found = tl.where(j < count, (distances << 38) | (offset + j), nothing)
        nearest = tl.min(found)
        while nearest < worst:
            best = tl.where(best == worst, nearest, best)
            found = tl.where(found == nearest, nothing, found)
            nearest, worst = tl.min(found), tl.max(best)
    tl.store(out + program * KEPT + slot, best)


def _candidates(slab: Tensor, offset: int, k: int) -> Tensor:
    """Some candidates for each query, which include its k best."""
    rows, count = slab.shape
    if k > _MOST_KEPT:
        return (slab.long() << 38) | torch.arange(offset, offset + count, device=slab.device)
    (span, parts), kept = common.split_sum(count, 1024, rows), triton.next_power_of_2(max(k, 2))
    out = slab.new_empty(rows, parts * kept, dtype=torch.int64)
    sizes = count, offset, parts, span
    common.start(_kernel, rows * parts, slab, out, *sizes, KEPT=kept, KEYS=256, num_warps=1)
    return out


def launch(queries: Tensor, keys: Tensor, k: int, nearest: Tensor, indices: Tensor) -> None:
    for top in range(0, len(queries), _MOST_QUERIES):
        rows = slice(top, top + _MOST_QUERIES)
        some, best = queries[rows], None
        for first in range(0, len(keys), step := max(SLAB // len(some), 1)):
            slab = keys.new_empty(len(some), min(step, len(keys) - first), dtype=torch.int32)
            hamming.launch(some, keys[first : first + step], slab)
            found = _candidates(slab, first, k)
            found = found if best is None else torch.cat([best, found], 1)
            best = found.topk(min(k, found.shape[1]), largest=False).values
        assert best is not None
        nearest[rows], indices[rows] = best >> 38, best & ((1 << 38) - 1)
