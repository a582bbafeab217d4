"""The dense projection, fused with its threshold.

Products are summed in the weights' precision. The few whose sign lies within the rounding bound of
csrc/projection.h, which defines the constants here, are redone in double precision. A program makes
one half word of some rows.
"""

import torch
import triton
import triton.language as tl
from torch import Tensor

from hdtorch._core.inputs import require
from hdtorch.backends import reference
from hdtorch.backends.triton import common
from hdtorch.backends.triton.common import gather_bits, halves, is_negative, place, store_bits


@triton.jit
def _matmul(a: tl.tensor, b: tl.tensor) -> tl.tensor:
    """a @ b, never through TF32."""
    if a.dtype == tl.float32 and a.shape[0] >= 16 and b.shape[1] >= 16:
        product = tl.dot(a, b, input_precision="ieee")
    else:
        product = tl.sum(a[:, :, None] * b[None, :, :], 1)
    return product


@triton.jit
def _double_dot(row: tl.tensor, weights: tl.tensor, features: tl.tensor) -> tl.tensor:
    sums = tl.zeros((128,), tl.float64)
    for first in range(0, features, 128):
        f = first + tl.arange(0, 128)
        w = tl.load(weights + f, mask=f < features, other=0.0).to(tl.float64)
        sums += tl.load(row + f, mask=f < features, other=0.0) * w
    return tl.sum(sums, 0)


@triton.jit
def _kernel(
    x: tl.tensor,
    scaled: tl.tensor,
    measures: tl.tensor,  # Each row's scale, and the norm of its scaled form.
    weight: tl.tensor,
    phases: tl.tensor,
    words: tl.tensor,
    near: tl.tensor,
    rows: tl.tensor,
    features: tl.tensor,
    dim: tl.tensor,
    depth: tl.tensor,
    UNIT: tl.constexpr,
    DEPTH: tl.constexpr,
    WAVES: tl.constexpr,
    RAMP: tl.constexpr,
    ROWS: tl.constexpr,
) -> None:
    h, r = place(rows, ROWS)
    c = 32 * h + tl.arange(0, 32)
    real: tl.constexpr = weight.dtype.element_ty
    level, squares = tl.zeros((ROWS, 32), real), tl.zeros((32,), real)
    for run in range(0, features, 256):
        sums = tl.zeros((ROWS, 32), real)
        for first in range(run, tl.minimum(run + 256, features), DEPTH):
            f = first + tl.arange(0, DEPTH)
            given = (r[:, None] < rows) & (f[None, :] < features)
            a = tl.load(scaled + r[:, None] * features + f[None, :], mask=given, other=0.0)
            given = (c[None, :] < dim) & (f[:, None] < features)
            b = tl.load(weight + c[None, :] * features + f[:, None], mask=given, other=0.0)
            sums += _matmul(a, b)
            squares += tl.sum(b * b, 0)
        level += sums

    norm = tl.load(measures + 2 * r + 1, mask=r < rows, other=0.0).to(real)[:, None]
    bound = UNIT * (tl.minimum(features, 256) + features // 256 + 32)
    error = bound * norm * tl.sqrt(squares + 1e-30)[None, :]
    margin = norm / 5
    if WAVES:
        scale = tl.load(measures + 2 * r, mask=r < rows, other=0.0).to(real)[:, None]
        phase = tl.load(phases + c, mask=c < dim, other=0.0)[None, :]
        turn = tl.full((), 6.283185307179586, real)
        turns = (level * scale + phase) / turn
        level = turn * (0.25 - tl.abs(turns - tl.floor(turns + 0.5)))
        error = error * scale + 32 * UNIT * (tl.abs(phase) + 1)
        margin = tl.full((ROWS, 1), 0.2013579207903308, real)
    inside = (r[:, None] < rows) & (c[None, :] < dim)
    negative, close = (level < 0).to(tl.int32), (tl.abs(level) < margin).to(tl.int32)
    sure = tl.abs(level) > error
    if RAMP:
        sure &= tl.abs(tl.abs(level) - margin) > error + bound * margin

    places = 32 * tl.arange(0, ROWS)[:, None] + tl.arange(0, 32)[None, :]
    undecided = tl.where(inside & (sure == 0), places, -1)
    last = tl.max(undecided)
    while last >= 0:
        row, component = tl.min(r) + last // 32, 32 * h + last % 32
        exact = _double_dot(x + row * features, weight + component * features, features)
        limit = tl.load(measures + 2 * row) * tl.load(measures + 2 * row + 1)
        if WAVES:
            exact = tl.cos(exact + tl.load(phases + component).to(tl.float64))
            limit = tl.full((), 1, tl.float64)
        negative = tl.where(places == last, is_negative(exact, component).to(tl.int32), negative)
        close = tl.where(places == last, (5 * tl.abs(exact) <= limit).to(tl.int32), close)
        last = tl.max(tl.where(undecided < last, undecided, -1))
    store_bits(words + r * depth + h, gather_bits((negative != 0) & inside), r < rows)
    if RAMP:
        store_bits(near + r * depth + h, gather_bits((close != 0) & inside), r < rows)


def launch(
    x: Tensor, weight: Tensor, phases: Tensor | None, ramp: bool, words: Tensor, near: Tensor
) -> None:
    require(x.isfinite(), "x holds NaN or infinity")
    for state in (weight, *(() if phases is None else (phases,))):
        require(state.sum(dtype=torch.float64).isfinite(), "the weight holds NaN or infinity")
    factors, depth = reference.unit_factors(x), 2 * words.shape[1]
    scaled = x * factors
    measures = torch.cat([1 / factors, scaled.norm(dim=1, keepdim=True)], 1)
    inputs = x, scaled.to(weight.dtype), measures, weight, weight if phases is None else phases
    outputs = halves(words), halves(near if ramp else words)
    sizes = *x.shape, len(weight), depth
    tile = {"ROWS": 64 if len(x) > 16 else 16, "DEPTH": 32 if weight.dtype == torch.float32 else 4}
    fixed = {"UNIT": torch.finfo(weight.dtype).eps / 2, "WAVES": phases is not None, "RAMP": ramp}
    programs = depth * triton.cdiv(len(x), tile["ROWS"])
    common.start(_kernel, programs, *inputs, *outputs, *sizes, **fixed, **tile)
