"""The structured projection, fused with its threshold."""

import triton
import triton.language as tl
from torch import Tensor

from hdtorch._core.inputs import require
from hdtorch.backends import reference
from hdtorch.backends.triton import butterflies, common
from hdtorch.backends.triton.butterflies import flip_signs, mixed_row, row_span, transform
from hdtorch.backends.triton.common import gather_bits, halves, is_negative, store_bits


@triton.jit
def _kernel(
    x: tl.tensor,
    seed: tl.tensor,
    waves: tl.tensor,
    margins: tl.tensor,  # Of each row: a level within this of zero is `near` its threshold.
    words: tl.tensor,
    near: tl.tensor,
    features: tl.tensor,
    dim: tl.tensor,
    depth: tl.tensor,
    WAVES: tl.constexpr,
    RAMP: tl.constexpr,
    SIZE: tl.constexpr,
    LEVELS: tl.constexpr,
    BLOCKS: tl.constexpr,
) -> None:
    r, start, end = row_span(dim, SIZE * BLOCKS)
    mixed = mixed_row(x + r * features, features, seed, SIZE, LEVELS)
    for first in range(start, end, SIZE):
        c, h = first + tl.arange(0, SIZE), first // 32 + tl.arange(0, SIZE // 32)
        level = transform(flip_signs(mixed, seed, 2, c), SIZE, LEVELS) * (1 / SIZE)
        if WAVES:
            radius = tl.load(waves + c, mask=c < dim, other=0.0)
            level = tl.cos(level * radius + tl.load(waves + dim + c, mask=c < dim, other=0.0))
        negative = tl.reshape(is_negative(level, c) & (c < dim), (SIZE // 32, 32))
        store_bits(words + r * depth + h, gather_bits(negative), h < depth)
        if RAMP:
            close = (tl.abs(level) <= tl.load(margins + r)) & (c < dim)
            close = tl.reshape(close, (SIZE // 32, 32))
            store_bits(near + r * depth + h, gather_bits(close), h < depth)


def launch(
    x: Tensor, seed: Tensor, waves: Tensor | None, dim: int, ramp: bool, words: Tensor, near: Tensor
) -> None:
    rows, features = x.shape
    require(x.isfinite(), "x holds NaN or infinity")
    if waves is None:  # 0.2 is kRamp of csrc/projection.h.
        x = x * reference.unit_factors(x)
        x, margins = x.float(), (0.2 * x.norm(dim=1)).float()
    else:
        margins = x.new_full((rows,), 0.2)
    programs, tile = butterflies.tiling(rows, features, dim)
    inputs = x, seed, x if waves is None else waves, margins
    outputs = halves(words), halves(near if ramp else words)
    sizes, flags = (features, dim, 2 * words.shape[1]), {"WAVES": waves is not None, "RAMP": ramp}
    common.start(_kernel, programs, *inputs, *outputs, *sizes, **flags, **tile)
