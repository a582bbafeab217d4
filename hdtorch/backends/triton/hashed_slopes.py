"""The gradient of hashed encoders. A program differentiates in one field, for ROWS rows."""

import triton
import triton.language as tl
from torch import Tensor

from hdtorch.backends.reference import check_positions
from hdtorch.backends.triton import common
from hdtorch.backends.triton.common import encode, halves, lanes, load_bits, place, salt


@triton.jit
def _kernel(
    x: tl.tensor,
    columns: tl.tensor,
    roles: tl.tensor,
    words: tl.tensor,
    near: tl.tensor,
    grad: tl.tensor,
    out: tl.tensor,
    rows: tl.tensor,
    fields: tl.tensor,
    dim: tl.tensor,
    depth: tl.tensor,
    RECORD: tl.constexpr,
    GATED: tl.constexpr,
    ROWS: tl.constexpr,
    HALVES: tl.constexpr,
) -> None:
    f, r = place(rows, ROWS)
    column = columns if RECORD else columns + 3 * f
    t = tl.load(x + r * fields + f, mask=r < rows, other=0.0)
    step = tl.where(tl.load(column + 2) > 0, 0.0, 0.25).to(tl.float64)
    total = tl.zeros((ROWS,), grad.dtype.element_ty)
    for first in range(0, depth, HALVES):
        h = (first + tl.arange(0, HALVES)).to(tl.int64)
        at, inside = r[:, None] * depth + h[None, :], (r[:, None] < rows) & (h[None, :] < depth)
        salts = salt(h)
        others = encode(t, column, salts) ^ load_bits(words + at, inside)
        up = encode(t + step, column, salts)
        apart = up ^ encode(t - step, column, salts)
        if GATED:
            apart &= load_bits(near + at, inside)
        if RECORD:
            apart ^= apart & (others ^ load_bits(roles + f * depth + h, h < depth)[None, :])
        bit = lanes()[None, None, :]
        component = 32 * h[None, :, None] + bit.to(tl.int64)
        counts = inside[:, :, None] & (component < dim) & ((apart[:, :, None] >> bit) & 1 != 0)
        g = tl.load(grad + r[:, None, None] * dim + component, mask=counts, other=0.0)
        total += tl.sum(tl.sum(tl.where(((others ^ up)[:, :, None] >> bit) & 1 != 0, -g, g), 2), 1)
    tl.store(out + r * fields + f, 4 * total.to(tl.float64), mask=r < rows)


def launch(
    x: Tensor,
    columns: Tensor,
    roles: Tensor | None,
    words: Tensor,
    near: Tensor | None,
    grad: Tensor,
    out: Tensor,
) -> None:
    check_positions(x, columns)
    packed = (halves(words if t is None else t) for t in (roles, words, near))
    sizes = *x.shape, grad.shape[1], 2 * words.shape[1]
    fixed = {"RECORD": roles is not None, "GATED": near is not None, "ROWS": 1, "HALVES": 128}
    common.start(_kernel, x.numel(), x, columns, *packed, grad, out, *sizes, **fixed)
