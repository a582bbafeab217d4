"""The structured projection, fused with its threshold."""

import triton
import triton.language as tl
from torch import Tensor

from hdtorch._core.inputs import require
from hdtorch.backends import chunked, reference
from hdtorch.backends.triton import butterflies, common
from hdtorch.backends.triton.butterflies import flipped, mixed_row, share, transform
from hdtorch.backends.triton.common import (
    gather_bits,
    halves,
    is_negative,
    store_bits,
)


@triton.jit
def _kernel(
    x: tl.tensor,
    seed: tl.tensor,
    waves: tl.tensor,
    reaches: tl.tensor,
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
    r, start, end = share(dim, SIZE * BLOCKS)
    mixed = mixed_row(x + r * features, features, seed, SIZE, LEVELS)
    for first in range(start, end, SIZE):
        c, h = first + tl.arange(0, SIZE), first // 32 + tl.arange(0, SIZE // 32)
        level = transform(flipped(mixed, seed, 2, c), SIZE, LEVELS) * (1 / SIZE)
        if WAVES:
            radius = tl.load(waves + c, mask=c < dim, other=0.0)
            level = tl.cos(level * radius + tl.load(waves + dim + c, mask=c < dim, other=0.0))
        negative = tl.reshape(is_negative(level, c) & (c < dim), (SIZE // 32, 32))
        store_bits(words + r * depth + h, gather_bits(negative), h < depth)
        if RAMP:
            close = tl.reshape(
                (tl.abs(level) <= tl.load(reaches + r)) & (c < dim), (SIZE // 32, 32)
            )
            store_bits(near + r * depth + h, gather_bits(close), h < depth)


def launch(
    x: Tensor, seed: Tensor, waves: Tensor | None, dim: int, ramp: bool, words: Tensor, near: Tensor
) -> None:
    rows, features = x.shape
    if features > butterflies.WIDEST:
        for out, found in zip(
            (words, near), chunked.run("encode_hadamard", x, seed, waves, dim, ramp)
        ):
            out.copy_(found)
        return
    require(x.isfinite(), "x holds NaN or infinity")
    if waves is None:
        x = x * reference.unit_factors(x)
        x, reaches = x.float(), (0.2 * x.norm(dim=1)).float()
    else:
        reaches = x.new_full((rows,), 0.2)
    fixed = butterflies.sizes(features)
    tile = butterflies.tile(rows)
    common.start(
        _kernel,
        rows * triton.cdiv(dim, fixed["SIZE"] * tile["BLOCKS"]),
        *(x, seed, x if waves is None else waves, reaches),
        *(halves(words), halves(near if ramp else words)),
        *(features, dim, 2 * words.shape[1]),
        WAVES=waves is not None,
        RAMP=ramp,
        **fixed,
        **tile,
    )
