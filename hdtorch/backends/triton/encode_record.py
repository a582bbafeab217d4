"""The fused record encoder. With MARGIN, its kernel computes `record_margin` instead."""

import triton
import triton.language as tl
from torch import Tensor

from hdtorch.backends.reference import check_positions
from hdtorch.backends.triton import common
from hdtorch.backends.triton.common import (
    count_bits,
    encode,
    gather_bits,
    halves,
    lanes,
    load_bits,
    majority,
    place,
    salt,
    store_bits,
    valid,
)


@triton.jit
def _kernel(
    x: tl.tensor,
    column: tl.tensor,
    roles: tl.tensor,
    ties: tl.tensor,
    out: tl.tensor,
    fields: tl.tensor,
    dim: tl.tensor,
    depth: tl.tensor,
    MARGIN: tl.constexpr,
    HALVES: tl.constexpr,
    TERMS: tl.constexpr,
) -> None:
    r, h = place(depth, HALVES)
    row, salts, counts = x + r * fields, salt(h), tl.zeros((HALVES, 32), tl.int32)
    for first in range(0, fields, TERMS):
        f = (first + tl.arange(0, TERMS)).to(tl.int64)
        fillers = encode(tl.load(row + f, mask=f < fields, other=0.0), column, salts)
        inside = (f[:, None] < fields) & (h[None, :] < depth)
        terms = fillers ^ load_bits(roles + f[:, None] * depth + h[None, :], inside)
        counts += count_bits(tl.where(inside, terms, 0))
    if MARGIN:
        excess = 2 * counts.to(tl.int64) - fields
        tie = (load_bits(ties + r * depth + h, h < depth)[:, None] >> lanes()[None, :]) & 1
        excess += tl.where(excess % 2 == 0, 2 * tie.to(tl.int64) - 1, 0)
        result = gather_bits(tl.abs(excess) == 1)
    else:
        result = majority(counts, fields, load_bits(ties + r * depth + h, h < depth))
    store_bits(out + r * depth + h, result & valid(h, dim), h < depth)


def launch(
    x: Tensor,
    columns: Tensor,
    roles: Tensor,
    ties: Tensor,
    dim: int,
    out: Tensor,
    margin: bool = False,
) -> None:
    check_positions(x, columns)
    depth, arrays = 2 * out.shape[1], (x, columns, halves(roles), halves(ties), halves(out))
    programs, sizes = len(x) * triton.cdiv(depth, 32), (x.shape[1], dim, depth)
    common.start(_kernel, programs, *arrays, *sizes, MARGIN=margin, HALVES=32, TERMS=8)
