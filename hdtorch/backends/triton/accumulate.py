"""Weighted sums of packed rows, unpacking one tile at a time in registers."""

import triton
import triton.language as tl
from torch import Tensor

from hdtorch.backends.triton import common
from hdtorch.backends.triton.common import halves, magnitude, place, signs, times, tuned


@tuned(["dim", "size", "OUTPUTS"], {"BLOCK": 128, "ROWS": 16}, {"BLOCK": 32, "ROWS": 64})
@triton.jit
def _kernel(
    words: tl.tensor,
    weights: tl.tensor,
    out: tl.tensor,
    rows: tl.tensor,
    dim: tl.tensor,
    k: tl.tensor,
    depth: tl.tensor,
    size: tl.tensor,
    OUTPUTS: tl.constexpr,
    BLOCK: tl.constexpr,
    ROWS: tl.constexpr,
) -> None:
    outer, i = place(dim, BLOCK)
    b, j = (
        outer // tl.cdiv(k, OUTPUTS),
        outer % tl.cdiv(k, OUTPUTS) * OUTPUTS + tl.arange(0, OUTPUTS),
    )
    total = tl.zeros((OUTPUTS, BLOCK), weights.dtype.element_ty)
    for first in range(0, rows, ROWS):
        r = first + tl.arange(0, ROWS)
        w = tl.load(
            weights + (b * rows + r[None, :]) * k + j[:, None],
            mask=(j[:, None] < k) & (r[None, :] < rows),
            other=0.0,
        )
        s = signs(
            words + (b * rows + r[:, None]) * depth,
            i[None, :],
            (r[:, None] < rows) & (i[None, :] < dim),
        )
        total += times(w, s.to(w.dtype))
    tl.store(
        out + (b * k + j[:, None]) * dim + i[None, :],
        total,
        mask=(j[:, None] < k) & (i[None, :] < dim),
    )


def launch(words: Tensor, weights: Tensor, dim: int, out: Tensor) -> None:
    batch, rows, k = weights.shape
    outputs = common.output_tile(k, weights.dtype)
    sizes = rows, dim, k, 2 * words.shape[2], magnitude(rows)
    common.start(
        _kernel,
        lambda t: batch * triton.cdiv(k, outputs) * triton.cdiv(dim, t["BLOCK"]),
        halves(words),
        weights,
        out,
        *sizes,
        OUTPUTS=outputs,
    )
