"""The majority of rows."""

import triton
import triton.language as tl
from torch import Tensor

from hdtorch.backends.triton import common
from hdtorch.backends.triton.common import (
    count_bits,
    halves,
    load_bits,
    majority,
    place,
    store_bits,
    tie_half,
    valid,
)


@triton.jit
def _kernel(
    words: tl.tensor,
    out: tl.tensor,
    terms: tl.tensor,
    dim: tl.tensor,
    depth: tl.tensor,
    HALVES: tl.constexpr,
    TERMS: tl.constexpr,
) -> None:
    b, h = place(depth, HALVES)
    counts = tl.zeros((HALVES, 32), tl.int32)
    for first in range(0, terms, TERMS):
        t = (first + tl.arange(0, TERMS))[:, None]
        inside = (t < terms) & (h[None, :] < depth)
        counts += count_bits(load_bits(words + (b * terms + t) * depth + h[None, :], inside))
    store_bits(out + b * depth + h, majority(counts, terms, tie_half(h)) & valid(h, dim), h < depth)


def launch(words: Tensor, dim: int, out: Tensor) -> None:
    batch, terms, depth = len(words), words.shape[1], 2 * words.shape[2]
    is_narrow = terms > 32 and batch * triton.cdiv(depth, 32) < common.FULL_GRID
    tile = {"HALVES": 2, "TERMS": 128} if is_narrow else {"HALVES": 32, "TERMS": 8}
    programs = batch * triton.cdiv(depth, tile["HALVES"])
    common.start(_kernel, programs, halves(words), halves(out), terms, dim, depth, **tile)
