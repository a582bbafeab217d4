"""The fused record encoder."""

from typing import Any

import triton
import triton.language as tl
from torch import Tensor

from hdtorch.backends.triton import common
from hdtorch.backends.triton.common import (
    check_positions,
    count_bits,
    encode,
    halves,
    load_bits,
    majority,
    place,
    salt,
    store_bits,
    valid,
)


@triton.jit
def votes(
    row: tl.tensor,
    column: tl.tensor,
    roles: tl.tensor,
    fields: tl.tensor,
    depth: tl.tensor,
    h: tl.tensor,
    TERMS: tl.constexpr,
) -> tl.tensor:
    """How many fields of one row have each bit of the half words h set, [halves, 32]."""
    salts, counts = salt(h), tl.zeros((h.shape[0], 32), tl.int32)
    for first in range(0, fields, TERMS):
        f = (first + tl.arange(0, TERMS)).to(tl.int64)
        fillers = encode(tl.load(row + f, mask=f < fields, other=0.0), column, salts)
        inside = (f[:, None] < fields) & (h[None, :] < depth)
        terms = fillers ^ load_bits(roles + f[:, None] * depth + h[None, :], inside)
        counts += count_bits(tl.where(inside, terms, 0))
    return counts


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
    HALVES: tl.constexpr,
    TERMS: tl.constexpr,
) -> None:
    r, h = place(depth, HALVES)
    counts = votes(x + r * fields, column, roles, fields, depth, h, TERMS)
    result = majority(counts, fields, load_bits(ties + r * depth + h, h < depth))
    store_bits(out + r * depth + h, result & valid(h, dim), h < depth)


def launch(
    x: Tensor,
    columns: Tensor,
    roles: Tensor,
    ties: Tensor,
    dim: int,
    out: Tensor,
    kernel: Any = _kernel,
) -> None:
    check_positions(x, columns)
    depth, arrays = 2 * out.shape[1], [halves(t) for t in (roles, ties, out)]
    tile = {"HALVES": 32, "TERMS": 8}
    common.start(
        kernel,
        len(x) * triton.cdiv(depth, tile["HALVES"]),
        x,
        columns,
        *arrays,
        x.shape[1],
        dim,
        depth,
        **tile,
    )
