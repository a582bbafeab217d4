"""The fused product encoder."""

import triton
import triton.language as tl
from torch import Tensor

from hdtorch.backends.reference import check_positions
from hdtorch.backends.triton import common
from hdtorch.backends.triton.common import encode, halves, place, salt, store_bits, valid


@triton.jit
def _kernel(
    x: tl.tensor,
    columns: tl.tensor,
    out: tl.tensor,
    rows: tl.tensor,
    fields: tl.tensor,
    dim: tl.tensor,
    depth: tl.tensor,
    ROWS: tl.constexpr,
    HALVES: tl.constexpr,
) -> None:
    block, h = place(depth, HALVES)
    r, salts = block * ROWS + tl.arange(0, ROWS), salt(h)
    bound = tl.zeros((ROWS, HALVES), tl.uint32)
    for f in range(fields):
        positions = tl.load(x + r * fields + f, mask=r < rows, other=0.0)
        bound ^= encode(positions, columns + 3 * f, salts)
    inside = (r[:, None] < rows) & (h[None, :] < depth)
    store_bits(out + r[:, None] * depth + h[None, :], bound & valid(h, dim)[None, :], inside)


def launch(x: Tensor, columns: Tensor, dim: int, out: Tensor) -> None:
    check_positions(x, columns)
    depth = 2 * out.shape[1]
    # More rows to a program share the hashing of its phases, but make fewer programs.
    is_long = triton.cdiv(len(x), 16) * triton.cdiv(depth, 64) >= common.FULL_GRID
    tile = {"ROWS": 16 if is_long else 4, "HALVES": 64}
    programs = triton.cdiv(len(x), tile["ROWS"]) * triton.cdiv(depth, tile["HALVES"])
    common.start(_kernel, programs, x, columns, halves(out), *x.shape, dim, depth, **tile)
