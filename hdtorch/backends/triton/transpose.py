"""Gathers one bit of 32 rows into each half word."""

import triton
import triton.language as tl
from torch import Tensor

from hdtorch.backends.triton import common
from hdtorch.backends.triton.common import halves, lanes, place, signs, store_bits


@triton.jit
def _kernel(
    words: tl.tensor,
    out: tl.tensor,
    rows: tl.tensor,
    dim: tl.tensor,
    depth: tl.tensor,
    out_depth: tl.tensor,
    BLOCK: tl.constexpr,
) -> None:
    h, i = place(dim, BLOCK)
    r = (32 * h + tl.arange(0, 32))[:, None]
    bits = (signs(words + r * depth, i[None, :], (r < rows) & (i[None, :] < dim)) < 0).to(tl.uint32)
    store_bits(out + i * out_depth + h, tl.sum(bits << lanes()[:, None], 0).to(tl.uint32), i < dim)


def launch(words: Tensor, dim: int, out: Tensor) -> None:
    out_depth = 2 * out.shape[1]
    sizes = len(words), dim, 2 * words.shape[1], out_depth
    programs = out_depth * triton.cdiv(dim, 128)
    common.start(_kernel, programs, halves(words), halves(out), *sizes, BLOCK=128)
