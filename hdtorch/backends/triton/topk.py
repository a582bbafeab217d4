"""Top-k. Each program keeps the best of one part of the keys in registers.

A candidate is distance << 38 | index, so that one comparison orders both.
"""

import triton
import triton.language as tl
from torch import Tensor

from hdtorch.backends.triton import common
from hdtorch.backends.triton.common import distances, halves, magnitude, place, tuned

_MOST = 64  # Of k in one pass. Each further pass takes the candidates above the last one found.


@tuned(["depth", "size", "KEPT"], {"ROWS": 16, "KEYS": 64}, {"ROWS": 2, "KEYS": 256})
@triton.jit
def _kernel(
    queries: tl.tensor,
    keys: tl.tensor,
    floors: tl.tensor,
    out: tl.tensor,
    n: tl.tensor,
    m: tl.tensor,
    depth: tl.tensor,
    parts: tl.tensor,
    span: tl.tensor,
    size: tl.tensor,
    KEPT: tl.constexpr,
    ROWS: tl.constexpr,
    KEYS: tl.constexpr,
) -> None:
    part, i = place(n, ROWS)
    nothing = tl.full((), 0x7FFFFFFFFFFFFFFF, tl.int64)
    floor = tl.load(floors + i, mask=i < n, other=nothing)[:, None]
    slot = tl.arange(0, KEPT)[None, :]
    best = tl.zeros((ROWS, KEPT), tl.int64) + (nothing - 1 - slot)  # Placeholders, all distinct.
    for first in range(0, span, KEYS):
        j = part * span + first + tl.arange(0, KEYS)
        found = (distances(queries, i, n, keys, j, m, depth).to(tl.int64) << 38) | j[None, :]
        found = tl.where((j[None, :] < m) & (found > floor), found, nothing)
        nearest, worst = tl.min(found, 1)[:, None], tl.max(best, 1)[:, None]
        while tl.max((nearest < worst).to(tl.int32)) > 0:
            best = tl.where((best == worst) & (nearest < worst), nearest, best)
            found = tl.where(found == nearest, nothing, found)
            nearest, worst = tl.min(found, 1)[:, None], tl.max(best, 1)[:, None]
    tl.store(out + (i[:, None] * parts + part) * KEPT + slot, best, mask=i[:, None] < n)


def launch(queries: Tensor, keys: Tensor, k: int, nearest: Tensor, indices: Tensor) -> None:
    n, m = len(queries), len(keys)
    span = 256 * triton.cdiv(m, 256 * max(1, min(256, 16_384 // n)))
    parts, kept = triton.cdiv(m, span), min(_MOST, triton.next_power_of_2(max(k, 2)))
    floors, out = keys.new_full((n,), -1), keys.new_empty(n, parts * kept)
    sizes = n, m, 2 * keys.shape[1], parts, span, magnitude(n)
    for first in range(0, k, kept):
        common.start(
            _kernel,
            lambda t: parts * triton.cdiv(n, t["ROWS"]),
            halves(queries),
            halves(keys),
            floors,
            out,
            *sizes,
            KEPT=kept,
        )
        best = out.topk(min(kept, k - first), largest=False).values
        nearest[:, first : first + kept] = best >> 38
        indices[:, first : first + kept] = best & ((1 << 38) - 1)
        floors = best[:, -1].contiguous()
