"""Thresholds 32 components into each half word."""

import triton
import triton.language as tl
from torch import Tensor

from hdtorch._core.inputs import require
from hdtorch.backends.triton import common
from hdtorch.backends.triton.common import gather_bits, halves, lanes, place, store_bits, tie_half


@triton.jit
def _kernel(
    x: tl.tensor, out: tl.tensor, dim: tl.tensor, depth: tl.tensor, HALVES: tl.constexpr
) -> None:
    row, h = place(depth, HALVES)
    component = 32 * h[:, None] + tl.arange(0, 32)[None, :]
    v = tl.load(x + row * dim + component, mask=component < dim, other=1.0)
    bits = tl.where(v == 0, (tie_half(h)[:, None] >> lanes()[None, :]) & 1, (v < 0).to(tl.uint32))
    store_bits(out + row * depth + h, gather_bits(bits), h < depth)


def launch(x: Tensor, out: Tensor) -> None:
    require(x.isfinite(), "x holds NaN or infinity")
    dim, depth = x.shape[1], 2 * out.shape[1]
    common.start(_kernel, len(x) * triton.cdiv(depth, 64), x, halves(out), dim, depth, HALVES=64)
