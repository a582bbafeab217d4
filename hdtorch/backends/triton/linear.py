"""Scores packed rows against real weights. Small products are summed here, in floating point."""

import triton
import triton.language as tl
from torch import Tensor

from hdtorch.backends.triton import common, fixed_point
from hdtorch.backends.triton.common import halves, lanes, load_bits, place


@triton.jit
def _kernel(
    words: tl.tensor,
    weight: tl.tensor,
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
    outer, r = place(rows, ROWS)
    j, b, part = outer % k, outer // k % batch, outer // k // batch
    starts = words + (b * rows + tl.minimum(r, rows - 1))[:, None, None] * depth
    start = (part * span).to(tl.int32)
    sums = tl.zeros((ROWS, HALVES, 32), weight.dtype.element_ty)
    for first in range(start, tl.minimum(start + span, depth), HALVES):
        h = (first + tl.arange(0, HALVES))[None, :, None]
        i = 32 * h + tl.arange(0, 32)[None, None, :]
        w = tl.load(weight + (b * k + j) * dim + i, mask=i < dim, other=0.0)
        sums += tl.where((load_bits(starts + h, h < depth) >> lanes()) & 1 != 0, -w, w)
    total = tl.sum(tl.sum(sums, 2), 1)
    tl.store(out + ((part * batch + b) * rows + r) * k + j, total, mask=r < rows)


def launch(words: Tensor, weight: Tensor, out: Tensor) -> None:
    (batch, rows, k), dim, depth = out.shape, weight.shape[2], 2 * words.shape[2]
    if fixed_point.is_worthwhile(batch, rows, dim, k, weight):
        fixed_point.multiply(words, weight, out, transposed=False)
    else:
        tall = 8 if batch * k * rows >= 8 * common.FULL_GRID and rows > 2 else 2
        programs = batch * k * triton.cdiv(rows, tall)
        span, parts = common.split_sum(depth, 128, programs)
        with common.partial_sums(out, parts) as partials:
            arrays, sizes = (halves(words), weight, partials), (batch, rows, dim, k, depth, span)
            common.start(_kernel, programs * parts, *arrays, *sizes, ROWS=tall, HALVES=16)
    out.div_(dim)
