"""The structured projection."""

import triton
import triton.language as tl
from torch import Tensor

from hdtorch.backends.triton import butterflies, common
from hdtorch.backends.triton.butterflies import flip_signs, mixed_row, row_span, transform


@triton.jit
def _kernel(
    x: tl.tensor,
    seed: tl.tensor,
    out: tl.tensor,
    features: tl.tensor,
    dim: tl.tensor,
    SIZE: tl.constexpr,
    LEVELS: tl.constexpr,
    BLOCKS: tl.constexpr,
) -> None:
    r, start, end = row_span(dim, SIZE * BLOCKS)
    mixed = mixed_row(x + r * features, features, seed, SIZE, LEVELS)
    for first in range(start, end, SIZE):
        c = first + tl.arange(0, SIZE)
        level = transform(flip_signs(mixed, seed, 2, c), SIZE, LEVELS)
        tl.store(out + r * dim + c, level * (1 / SIZE), mask=c < dim)


def launch(x: Tensor, seed: Tensor, dim: int, out: Tensor) -> None:
    rows, features = x.shape
    programs, tile = butterflies.tiling(rows, features, dim)
    common.start(_kernel, programs, x, seed, out, features, dim, **tile)
