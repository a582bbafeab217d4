"""Weighted sums of packed rows. Small products are summed here, in floating point."""

import triton
import triton.language as tl
from torch import Tensor

from hdtorch.backends.triton import common, fixed_point
from hdtorch.backends.triton.common import halves, lanes, load_bits, place


@triton.jit
def _kernel(
    words: tl.tensor,
    weights: tl.tensor,
    out: tl.tensor,
    batch: tl.tensor,
    rows: tl.tensor,
    dim: tl.tensor,
    k: tl.tensor,
    depth: tl.tensor,
    span: tl.tensor,
    ROWS: tl.constexpr,
    HALVES: tl.constexpr,
) -> None:
    outer, h = place(depth, HALVES)
    j, b, part = outer % k, outer // k % batch, outer // k // batch
    end = tl.minimum((part + 1) * span, rows)
    sums = tl.zeros((ROWS, HALVES, 32), weights.dtype.element_ty)
    for first in range(part * span, end, ROWS):
        r = (first + tl.arange(0, ROWS))[:, None, None]
        w = tl.load(weights + (b * rows + r) * k + j, mask=r < end, other=0.0)
        at = h[None, :, None]
        bits = load_bits(words + (b * rows + r) * depth + at, (r < end) & (at < depth))
        sums += tl.where((bits >> lanes()) & 1 != 0, -w, w)
    i = 32 * h[:, None] + tl.arange(0, 32)[None, :]
    tl.store(out + ((part * batch + b) * k + j) * dim + i, tl.sum(sums, 0), mask=i < dim)


def launch(words: Tensor, weights: Tensor, dim: int, out: Tensor) -> None:
    (batch, rows, k), depth = weights.shape, 2 * words.shape[2]
    if fixed_point.is_worthwhile(batch, rows, dim, k, weights):
        fixed_point.multiply(words, weights, out, transposed=True)
        return
    tile = {"ROWS": 1, "HALVES": 64} if rows <= 32 else {"ROWS": 64, "HALVES": 2}
    programs = batch * k * triton.cdiv(depth, tile["HALVES"])
    span, parts = common.split_sum(rows, 256, programs, longest=1 << 16)
    with common.partial_sums(out, parts) as partials:
        arrays, sizes = (halves(words), weights, partials), (batch, rows, dim, k, depth, span)
        common.start(_kernel, programs * parts, *arrays, *sizes, **tile)
