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
    values = signs(words + row * depth, i, i < dim).to(tl.float32)
    tl.store(out + row * dim + i, values, mask=i < dim)


def launch(words: Tensor, dim: int, out: Tensor) -> None:
    programs, depth = len(out) * triton.cdiv(dim, 2048), 2 * words.shape[1]
    common.start(_kernel, programs, halves(words), out, dim, depth, BLOCK=2048)
