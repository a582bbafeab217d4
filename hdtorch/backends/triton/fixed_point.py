"""Large products of packed rows with real numbers, on the integer tensor cores.

As in csrc/cuda/fixed_point.cu, the reals that make one output are rounded to integers, in units of
2^-30 of the largest (2^-62 for doubles). Each signed base-256 digit of those is summed exactly.
"""

import math

import torch
import triton
import triton.language as tl
from torch import Tensor

from hdtorch.backends.triton import common
from hdtorch.backends.triton.common import halves, place, sign_tile

_STEP = 128  # Terms in one `tl.dot`.
_LONGEST_SPAN = 1 << 22  # Terms. So many digits of at most 2^7 cannot overflow an int32 sum.


def is_worthwhile(batch: int, rows: int, dim: int, k: int, reals: Tensor) -> bool:
    """Whether a product is large enough to repay the extra launches and the padded rows. Doubles
    qualify sooner, since most GPUs add them slowly."""
    if not common.multiplies_bytes(reals.device):
        return False
    if reals.dtype == torch.float64:
        return rows > 32 and 16 * batch * rows * dim * k >= common.LAUNCH_WORK
    return rows > 32 and k > 2 and batch * rows * dim * k >= common.LAUNCH_WORK


@triton.jit
def _scaled(values: tl.tensor, most: tl.tensor, SIGN: tl.constexpr) -> tl.tensor:
    """values times 2^(SIGN e), where 2^e times `most` lies below 2^30, or 2^62 for doubles."""
    WIDE: tl.constexpr = most.dtype == tl.float64
    WHOLE: tl.constexpr = tl.int64 if WIDE else tl.int32
    FRACTION: tl.constexpr = 52 if WIDE else 23
    BIAS: tl.constexpr = 1023 if WIDE else 127
    field = (most.to(WHOLE, bitcast=True) >> FRACTION) & (2 * BIAS + 1)
    exponent = SIGN * ((61 if WIDE else 29) + BIAS - field)
    half = exponent >> 1  # The whole power may lie beyond the floats.
    first = ((BIAS + half) << FRACTION).to(most.dtype, bitcast=True)
    return values * first * ((BIAS + exponent - half) << FRACTION).to(most.dtype, bitcast=True)


@triton.jit
def _digits_kernel(
    reals: tl.tensor,
    largest: tl.tensor,
    digits: tl.tensor,
    terms: tl.tensor,
    outputs: tl.tensor,
    padded: tl.tensor,
    TRANSPOSED: tl.constexpr,
    DIGITS: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    vector, i = place(padded, BLOCK)
    if TRANSPOSED:
        at = (vector // outputs * terms + i) * outputs + vector % outputs
    else:
        at = vector * terms + i
    most = tl.load(largest + vector)
    values = tl.where(most < float("inf"), tl.load(reals + at, mask=i < terms, other=0.0), 0.0)
    whole = tl.floor(_scaled(values, most, 1) + 0.5).to(tl.int64)
    halfway = tl.full((), -0x7F7F7F7F7F7F7F80, tl.int64)  # 128 in every byte.
    d = tl.arange(0, DIGITS)[:, None]
    found = (((whole + halfway) ^ halfway)[None, :] >> (8 * d)).to(tl.int8)
    tl.store(digits + (vector * DIGITS + d) * padded + i[None, :], found, mask=i[None, :] < padded)


@triton.jit
def _kernel(
    words: tl.tensor,
    digits: tl.tensor,
    largest: tl.tensor,
    out: tl.tensor,
    batch: tl.tensor,
    rows: tl.tensor,
    terms: tl.tensor,
    outputs: tl.tensor,
    depth: tl.tensor,
    padded: tl.tensor,
    span: tl.tensor,
    TRANSPOSED: tl.constexpr,
    DIGITS: tl.constexpr,
    ROWS: tl.constexpr,
    OUTPUTS: tl.constexpr,
    STEP: tl.constexpr,
) -> None:
    outer, r = place(rows, ROWS)
    across = tl.cdiv(outputs, OUTPUTS)
    j0, b, part = outer % across * OUTPUTS, outer // across % batch, outer // across // batch
    column = tl.minimum(j0 * DIGITS + tl.arange(0, OUTPUTS * DIGITS), outputs * DIGITS - 1)
    columns = digits + (b * outputs * DIGITS + column) * padded
    strip = tl.min(r) // 32 + tl.arange(0, ROWS // 32)
    sums = tl.zeros((ROWS, OUTPUTS * DIGITS), tl.int32)
    for first in range(part * span, tl.minimum((part + 1) * span, padded), STEP):
        i = tl.multiple_of(first, STEP) + tl.arange(0, STEP)
        if TRANSPOSED:
            starts = words + (b * terms + tl.minimum(i, terms - 1)) * depth
            signs = tl.trans(sign_tile(starts, strip, strip[None, :] < depth))
        else:
            h = first // 32 + tl.arange(0, STEP // 32)
            starts = words + (b * rows + tl.minimum(r, rows - 1)) * depth
            signs = sign_tile(starts, h, h[None, :] < depth)
        sums = tl.dot(signs, tl.load(columns[None, :] + i[:, None]), sums, out_dtype=tl.int32)

    j = (j0 + tl.arange(0, OUTPUTS))[None, :]
    most = tl.load(largest + b * outputs + j, mask=j < outputs, other=1.0)
    places = (tl.full((DIGITS,), 1, tl.int64) << (8 * tl.arange(0, DIGITS))).to(most.dtype)
    total = tl.sum(tl.reshape(sums, (ROWS, OUTPUTS, DIGITS)).to(most.dtype) * places, 2)
    total = tl.where(most < float("inf"), _scaled(total, most, -1), float("nan"))
    at = j * rows + r[:, None] if TRANSPOSED else r[:, None] * outputs + j
    inside = (r[:, None] < rows) & (j < outputs)
    tl.store(out + (part * batch + b) * rows * outputs + at, total, mask=inside)


def multiply(words: Tensor, reals: Tensor, out: Tensor, transposed: bool) -> None:
    """out [B, n, k] = signs [B, n, terms] · reals [B, k, terms]ᵀ. If `transposed`, all three have
    their last two axes swapped."""
    batch, rows, outputs = (out.mT if transposed else out).shape
    axis, size = 1 if transposed else 2, reals.itemsize
    terms, padded = reals.shape[axis], _STEP * triton.cdiv(reals.shape[axis], _STEP)
    largest = torch.linalg.vector_norm(reals, math.inf, axis)
    digits = reals.new_empty(batch, outputs, size, padded, dtype=torch.int8)
    fixed = {"TRANSPOSED": transposed, "DIGITS": size}
    programs = batch * outputs * triton.cdiv(padded, 512)
    sizes: tuple[int, ...] = terms, outputs, padded
    common.start(_digits_kernel, programs, reals, largest, digits, *sizes, BLOCK=512, **fixed)

    wide = (16 if outputs * size <= 16 else 128) // size
    programs = batch * triton.cdiv(rows, 128) * triton.cdiv(outputs, wide)
    span, parts = common.split_sum(terms, _STEP, programs, _LONGEST_SPAN)
    sizes = batch, rows, terms, outputs, 2 * words.shape[2], padded, span
    tile = {"ROWS": 128, "OUTPUTS": wide, "STEP": _STEP, "num_warps": 8}
    with common.partial_sums(out, parts) as partials:
        arrays = halves(words), digits, largest, partials
        common.start(_kernel, programs * parts, *arrays, *sizes, **fixed, **tile)
