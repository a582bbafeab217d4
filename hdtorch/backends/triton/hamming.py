"""All Hamming distances: by popcounts for few pairs, and else on the integer tensor cores."""

import triton
import triton.language as tl
from torch import Tensor

from hdtorch.backends.triton import common
from hdtorch.backends.triton.common import halves, load_bits, place, popcount, sign_tile


@triton.jit
def _kernel(
    a: tl.tensor,
    b: tl.tensor,
    out: tl.tensor,
    n: tl.tensor,
    m: tl.tensor,
    depth: tl.tensor,
    span: tl.tensor,
    ROWS: tl.constexpr,
    KEYS: tl.constexpr,
    HALVES: tl.constexpr,
) -> None:
    outer, j = place(m, KEYS)
    part, i = outer // tl.cdiv(n, ROWS), outer % tl.cdiv(n, ROWS) * ROWS + tl.arange(0, ROWS)
    start = (part * span).to(tl.int32)
    end = tl.minimum(start + span, depth)
    left, right = a + tl.minimum(i, n - 1) * depth, b + tl.minimum(j, m - 1) * depth
    if ROWS == 1:
        counts = tl.zeros((KEYS, HALVES), tl.int32)
        for first in range(start, end, HALVES):
            h = (first + tl.arange(0, HALVES))[None, :]
            row = load_bits(left[:, None] + h, h < end)
            counts += popcount(row ^ load_bits(right[:, None] + h, h < end))
        found = tl.sum(counts, 1)[None, :]
    else:
        products = tl.zeros((ROWS, KEYS), tl.int32)
        for first in range(start, end, HALVES):
            h = first + tl.arange(0, HALVES)
            rows, keys = sign_tile(left, h, h[None, :] < end), sign_tile(right, h, h[None, :] < end)
            products = tl.dot(rows, tl.trans(keys), products, out_dtype=tl.int32)
        found = (tl.cdiv(end - start, HALVES) * (32 * HALVES) - products) // 2
    inside = (i[:, None] < n) & (j[None, :] < m)
    tl.store(out + (part * n + i[:, None]) * m + j[None, :], found, mask=inside)


def launch(a: Tensor, b: Tensor, out: Tensor) -> None:
    (n, m), depth = out.shape, 2 * a.shape[1]
    # A half word's popcount takes as long as two additions.
    is_large = min(n, m) > 4 and 2 * n * m * depth >= common.LAUNCH_WORK
    if is_large and common.multiplies_bytes(a.device):
        rows, keys = (32 if count <= 32 else 128 for count in (n, m))
        tile, unit = {"ROWS": rows, "KEYS": keys, "HALVES": 2, "num_warps": 8}, 8
    else:
        tile, unit = {"ROWS": 1, "KEYS": min(triton.next_power_of_2(m), 8), "HALVES": 128}, 2048
    programs = triton.cdiv(n, tile["ROWS"]) * triton.cdiv(m, tile["KEYS"])
    span, parts = common.split_sum(depth, unit, programs)
    with common.partial_sums(out, parts) as partials:
        arrays = halves(a), halves(b), partials
        common.start(_kernel, programs * parts, *arrays, n, m, depth, span, **tile)
