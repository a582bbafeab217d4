"""The components of a record that a single vote decides."""

from typing import Any

import triton
import triton.language as tl

from hdtorch.backends.triton import encode_record
from hdtorch.backends.triton.common import (
    gather_bits,
    lanes,
    load_bits,
    place,
    store_bits,
    valid,
)
from hdtorch.backends.triton.encode_record import votes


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
    excess = 2 * votes(x + r * fields, column, roles, fields, depth, h, TERMS).to(tl.int64) - fields
    tie = (load_bits(ties + r * depth + h, h < depth)[:, None] >> lanes()[None, :]) & 1
    excess += tl.where(excess % 2 == 0, 2 * tie.to(tl.int64) - 1, 0)
    store_bits(out + r * depth + h, gather_bits(tl.abs(excess) == 1) & valid(h, dim), h < depth)


def launch(*args: Any) -> None:
    encode_record.launch(*args, kernel=_kernel)  # type: ignore[misc]
