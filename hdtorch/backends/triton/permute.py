"""A circular shift: each half word joins the bits before the wrap with those after it."""

import triton
import triton.language as tl
from torch import Tensor

from hdtorch.backends.triton import common
from hdtorch.backends.triton.common import halves, load_bits, place, store_bits, unsigned, valid


@triton.jit
def _window(row: tl.tensor, first: tl.tensor, depth: tl.tensor) -> tl.tensor:
    """32 bits from bit `first` on."""
    h = first // 32
    low = load_bits(row + h, h < depth).to(tl.uint64)
    high = load_bits(row + h + 1, h + 1 < depth).to(tl.uint64)
    return ((low | (high << 32)) >> unsigned(first % 32)).to(tl.uint32)


@triton.jit
def _kernel(
    words: tl.tensor,
    out: tl.tensor,
    dim: tl.tensor,
    depth: tl.tensor,
    shift: tl.tensor,
    HALVES: tl.constexpr,
) -> None:
    r, h = place(depth, HALVES)
    row, first = words + r * depth, (32 * h + dim - shift) % dim
    before = _window(row, first, depth) & valid(h * 0, dim - first)
    after = _window(row, h * 0, depth).to(tl.uint64) << unsigned(tl.minimum(dim - first, 32))
    store_bits(out + r * depth + h, (before | after.to(tl.uint32)) & valid(h, dim), h < depth)


def launch(words: Tensor, dim: int, shifts: int, out: Tensor) -> None:
    depth = 2 * words.shape[1]
    programs, sizes = len(out) * triton.cdiv(depth, 128), (dim, depth, shifts % dim)
    common.start(_kernel, programs, halves(words), halves(out), *sizes, HALVES=128)
