"""Scores packed rows against real weights, unpacking one tile at a time in registers."""

import triton
import triton.language as tl
from torch import Tensor

from hdtorch.backends.triton import common
from hdtorch.backends.triton.common import halves, magnitude, place, signs, times, tuned


@tuned(["dim", "size", "OUTPUTS"], {"ROWS": 16, "DEPTH": 64}, {"ROWS": 32, "DEPTH": 32})
@triton.jit
def _kernel(
    words: tl.tensor,
    weight: tl.tensor,
    out: tl.tensor,
    rows: tl.tensor,
    dim: tl.tensor,
    k: tl.tensor,
    depth: tl.tensor,
    size: tl.tensor,
    OUTPUTS: tl.constexpr,
    ROWS: tl.constexpr,
    DEPTH: tl.constexpr,
) -> None:
    outer, r = place(rows, ROWS)
    b, j = (
        outer // tl.cdiv(k, OUTPUTS),
        outer % tl.cdiv(k, OUTPUTS) * OUTPUTS + tl.arange(0, OUTPUTS),
    )
    total = tl.zeros((ROWS, OUTPUTS), weight.dtype.element_ty)
    for first in range(0, dim, DEPTH):
        i = first + tl.arange(0, DEPTH)
        s = signs(
            words + (b * rows + r[:, None]) * depth,
            i[None, :],
            (r[:, None] < rows) & (i[None, :] < dim),
        )
        w = tl.load(
            weight + (b * k + j[None, :]) * dim + i[:, None],
            mask=(j[None, :] < k) & (i[:, None] < dim),
            other=0.0,
        )
        total += times(s.to(w.dtype), w)
    inside = (r[:, None] < rows) & (j[None, :] < k)
    tl.store(out + (b * rows + r[:, None]) * k + j[None, :], total / dim, mask=inside)


def launch(words: Tensor, weight: Tensor, out: Tensor) -> None:
    batch, rows, k = out.shape
    outputs = common.output_tile(k, weight.dtype)
    sizes = rows, weight.shape[2], k, 2 * words.shape[2], magnitude(rows)
    common.start(
        _kernel,
        lambda t: batch * triton.cdiv(k, outputs) * triton.cdiv(rows, t["ROWS"]),
        halves(words),
        weight,
        out,
        *sizes,
        OUTPUTS=outputs,
    )
