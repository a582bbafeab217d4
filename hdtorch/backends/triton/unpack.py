"""Turns bits into ±1."""

import triton
import triton.language as tl
from torch import Tensor

from hdtorch.backends.triton import common
from hdtorch.backends.triton.common import halves, place, signs


@triton.jit
def _kernel(
    words: tl.tensor, out: tl.tensor, dim: tl.tensor, depth: tl.tensor, BLOCK: tl.constexpr
) -> None:
    row, i = place(dim, BLOCK)
    tl.store(
        out + row * dim + i, signs(words + row * depth, i, i < dim).to(tl.float32), mask=i < dim
    )


def launch(words: Tensor, dim: int, out: Tensor) -> None:
    tile = {"BLOCK": 2048}
    common.start(
        _kernel,
        len(out) * triton.cdiv(dim, tile["BLOCK"]),
        halves(words),
        out,
        dim,
        2 * words.shape[1],
        **tile,
    )
