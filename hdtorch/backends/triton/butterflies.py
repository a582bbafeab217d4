"""What the kernels of structured projections share; see csrc/projection.h.

A program keeps a whole block in registers. Wider inputs go to the reference, which gives the same
bits.
"""

import triton
import triton.language as tl

from hdtorch.backends.reference import block_size
from hdtorch.backends.triton.common import FULL_GRID, hashed, mix, salt, unsigned


def sizes(features: int) -> dict[str, int]:
    size = block_size(features)
    return {"SIZE": size, "LEVELS": size.bit_length() - 1}


def tiling(rows: int, features: int, dim: int) -> tuple[int, dict[str, int]]:
    """The number of programs, and the kernel's constants. A program makes BLOCKS blocks."""
    tile = sizes(features) | {"BLOCKS": 32 if rows >= FULL_GRID else 4}
    return rows * triton.cdiv(dim, tile["SIZE"] * tile["BLOCKS"]), tile


@triton.jit
def flip_signs(v: tl.tensor, seed: tl.tensor, ROUND: tl.constexpr, i: tl.tensor) -> tl.tensor:
    """v times the random signs that this round has at the indices i."""
    key = mix(unsigned(tl.load(seed)) + tl.full((), ROUND * 0x9E3779B97F4A7C15 % 2**64, tl.uint64))
    return tl.where((hashed(salt(i // 32), key) >> (i % 32).to(tl.uint32)) & 1 != 0, -v, v)


@triton.jit
def transform(v: tl.tensor, SIZE: tl.constexpr, LEVELS: tl.constexpr) -> tl.tensor:
    """The Walsh-Hadamard transform, with the order of additions of `reference._butterflies`."""
    for _ in range(LEVELS):
        even, odd = tl.split(tl.reshape(v, (SIZE // 2, 2)))
        v = tl.reshape(tl.trans(tl.join(even + odd, even - odd)), (SIZE,))
    return v


@triton.jit
def mixed_row(
    row: tl.tensor, features: tl.tensor, seed: tl.tensor, SIZE: tl.constexpr, LEVELS: tl.constexpr
) -> tl.tensor:
    """A row after the two rounds that all blocks share."""
    i = tl.arange(0, SIZE)
    v = tl.load(row + i, mask=i < features, other=0.0)
    v = transform(flip_signs(v, seed, 0, i), SIZE, LEVELS)
    return transform(flip_signs(v, seed, 1, i), SIZE, LEVELS)


@triton.jit
def row_span(dim: tl.tensor, SPAN: tl.constexpr) -> tl.tensor:
    """This program's row, and the start and the end of its SPAN components."""
    program, parts = tl.program_id(0).to(tl.int64), tl.cdiv(dim, SPAN)
    start = program % parts * SPAN
    return program // parts, start, tl.minimum(start + SPAN, dim)
