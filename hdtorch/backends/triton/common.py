"""What the kernels share: launch helpers, and the packed format and hash of csrc/format.h.

Kernels see packed rows as 32-bit half words, and index memory in 64 bits. Throughout, `h` indexes
half words, `depth` is their number in a row, and `HALVES` is their number in a tile.

Launchers choose tiles from the shapes alone. Autotuning would make the host wait, which a CUDA
graph forbids, and sums would round differently from one process to the next. Tile sizes and
thresholds are judgements; none was timed on a GPU. `make gpu-counts` shows what they launch.
"""

import contextlib
from collections.abc import Iterator
from typing import Any

import torch
import triton
import triton.language as tl
from torch import Tensor

FULL_GRID = 128  # Programs that keep a large GPU busy: an A100 has 108 multiprocessors.
LAUNCH_WORK = 1 << 23  # Additions that take about as long as a launch.


def start(kernel: Any, programs: int, *args: Any, **fixed: Any) -> None:
    """Launches on one grid axis, the only one that holds 2^31 programs."""
    kernel[(programs,)](*args, **fixed)


def multiplies_bytes(device: torch.device) -> bool:
    """Whether `tl.dot` takes int8 there. On NVIDIA's GPUs it does from compute capability 8.0."""
    if device.type != "cuda" or torch.version.hip:
        return True
    return torch.cuda.get_device_capability(device) >= (8, 0)


def split_sum(length: int, unit: int, programs: int, longest: int = 1 << 30) -> tuple[int, int]:
    """Splits a sum of `length` terms into enough parts to fill the GPU, at `programs` to a part.

    Returns the terms in a part, a multiple of `unit` and at most `longest`, and the part count.
    """
    units = max(triton.cdiv(length, unit), 1)
    each = min(max(units // triton.cdiv(FULL_GRID, programs), 1), longest // unit)
    return each * unit, triton.cdiv(units, each)


@contextlib.contextmanager
def partial_sums(out: Tensor, parts: int) -> Iterator[Tensor]:
    """Yields a tensor [parts, *out.shape] to fill, then sums it into `out` in a fixed order."""
    partials = out if parts == 1 else out.new_empty(parts, *out.shape)
    yield partials
    if parts > 1:
        torch.sum(partials, 0, dtype=out.dtype, out=out)


def halves(words: Tensor) -> Tensor:
    """A flat int32 view of contiguous words. `view` alone fails on one word with odd strides."""
    return words.as_strided([words.numel()], [1]).view(torch.int32)


@triton.jit
def place(count: tl.tensor, BLOCK: tl.constexpr) -> tl.tensor:
    """Splits the program's number into an outer index, and a block of an axis of this length."""
    program, blocks = tl.program_id(0).to(tl.int64), tl.cdiv(count, BLOCK)
    return program // blocks, program % blocks * BLOCK + tl.arange(0, BLOCK)


@triton.jit
def load_bits(pointer: tl.tensor, mask: tl.tensor) -> tl.tensor:
    return tl.load(pointer, mask=mask, other=0).to(tl.uint32, bitcast=True)


@triton.jit
def store_bits(pointer: tl.tensor, bits: tl.tensor, mask: tl.tensor) -> None:
    tl.store(pointer, bits.to(tl.int32, bitcast=True), mask=mask)


@triton.jit
def popcount(x: tl.tensor) -> tl.tensor:
    """LLVM turns this pattern into `popc` or `bcnt`; the interpreter has no intrinsic for it."""
    x = x - ((x >> 1) & 0x55555555)
    x = (x & 0x33333333) + ((x >> 2) & 0x33333333)
    return ((((x + (x >> 4)) & 0x0F0F0F0F) * 0x01010101) >> 24).to(tl.int32)


@triton.jit
def sign_tile(rows: tl.tensor, h: tl.tensor, inside: tl.tensor) -> tl.tensor:
    """Pointers to rows [n], and their half words h -> int8 signs [n, 32 len(h)]; 1 outside."""
    bits = load_bits(rows[:, None] + h[None, :], inside)[:, :, None] >> lanes()[None, None, :]
    found = tl.where(bits & 1 != 0, -1, 1).to(tl.int8)
    return tl.reshape(found, (rows.shape[0], 32 * h.shape[0]))


@triton.jit
def signs(row: tl.tensor, component: tl.tensor, mask: tl.tensor) -> tl.tensor:
    """These components of a packed row, as ±1."""
    bits = load_bits(row + component // 32, mask) >> (component % 32).to(tl.uint32)
    return 1 - 2 * (bits & 1).to(tl.int32)


@triton.jit
def lanes() -> tl.tensor:
    return tl.arange(0, 32).to(tl.uint32)


@triton.jit
def gather_bits(bits: tl.tensor) -> tl.tensor:
    """Booleans [halves, 32] -> half words."""
    return tl.sum(bits.to(tl.uint32) << lanes()[None, :], 1).to(tl.uint32)


@triton.jit
def valid(h: tl.tensor, dim: tl.tensor) -> tl.tensor:
    """The bits of half word h that lie below dim."""
    count = tl.minimum(tl.maximum(dim - 32 * h.to(tl.int64), 0), 32)
    return ((tl.full((), 1, tl.int64) << count) - 1).to(tl.uint32)


@triton.jit
def count_bits(terms: tl.tensor) -> tl.tensor:
    """[terms, halves] -> how many terms have each bit set, [halves, 32]."""
    return tl.sum(((terms[:, :, None] >> lanes()[None, None, :]) & 1).to(tl.int32), 0)


@triton.jit
def majority(counts: tl.tensor, terms: tl.tensor, ties: tl.tensor) -> tl.tensor:
    excess = 2 * counts.to(tl.int64) - terms
    tie = (ties[:, None] >> lanes()[None, :]) & 1
    return gather_bits(tl.where(excess == 0, tie, (excess > 0).to(tl.uint32)))


@triton.jit
def unsigned(x: tl.tensor) -> tl.tensor:
    return x.to(tl.int64).to(tl.uint64, bitcast=True)


@triton.jit
def golden(z: tl.tensor) -> tl.tensor:
    return z * tl.full((), 0x9E3779B97F4A7C15, tl.uint64)


@triton.jit
def mix(z: tl.tensor) -> tl.tensor:
    z = (z ^ (z >> 30)) * tl.full((), 0xBF58476D1CE4E5B9, tl.uint64)
    z = (z ^ (z >> 27)) * tl.full((), 0x94D049BB133111EB, tl.uint64)
    return z ^ (z >> 31)


@triton.jit
def tie_half(h: tl.tensor) -> tl.tensor:
    return (mix(golden(unsigned(h // 2 + 1))) >> unsigned(h % 2 * 32)).to(tl.uint32)


@triton.jit
def is_negative(level: tl.tensor, component: tl.tensor) -> tl.tensor:
    """A zero takes the sign of the tie pattern."""
    tie = (tie_half(component // 32) >> (component % 32).to(tl.uint32)) & 1
    return (level < 0) | ((level == 0) & (tie != 0))


@triton.jit
def salt(h: tl.tensor) -> tl.tensor:
    return (mix(unsigned(h + 1)) >> 32).to(tl.uint32)


@triton.jit
def hashed(salts: tl.tensor, key: tl.tensor) -> tl.tensor:
    x = (salts ^ key.to(tl.uint32)) * tl.full((), 0x85EBCA6B, tl.uint32)
    x = ((x ^ (x >> 15)) + (key >> 32).to(tl.uint32)) * tl.full((), 0xC2B2AE35, tl.uint32)
    return x ^ (x >> 16)


@triton.jit
def encode(x: tl.tensor, column: tl.tensor, salts: tl.tensor) -> tl.tensor:
    """Positions [n] of one column, and salts [halves] -> their encodings [n, halves]."""
    seed, period = unsigned(tl.load(column)), tl.load(column + 1)
    whole, small = tl.floor(x), tl.abs(x) < 4611686018427387904.0
    cell = tl.where(small, tl.where(small, whole, 0.0).to(tl.int64), x.to(tl.int64, bitcast=True))
    modulus = tl.maximum(period, 1)
    wrapped = cell % modulus
    wrapped = tl.where(wrapped < 0, wrapped + modulus, wrapped)
    after = tl.where(period > 0, (wrapped + 1) % modulus, cell + 1)
    cell = tl.where(period > 0, wrapped, cell)
    fraction = tl.minimum((x - whole) * 65536.0, 65535.0).to(tl.int32)[:, None]
    carry = tl.zeros((x.shape[0], salts.shape[0]), tl.uint32)
    key = seed ^ tl.full((), 0xFFFFFFFFFFFFFFFF, tl.uint64)
    for b in range(16):
        plane = hashed(salts, mix(key))[None, :]
        carry = tl.where((fraction >> b) & 1 != 0, plane | carry, plane & carry)
        key += tl.full((), 0x9E3779B97F4A7C15, tl.uint64)
    here = hashed(salts[None, :], mix(seed + golden(unsigned(cell)))[:, None])
    there = hashed(salts[None, :], mix(seed + golden(unsigned(after)))[:, None])
    return here ^ (carry & (here ^ there))


@triton.jit
def interval_length(geometry: tl.tensor) -> tl.tensor:
    """The length of one column's interval, in length scales."""
    width = tl.load(geometry + 3) - tl.load(geometry + 2)
    return tl.minimum(width, tl.full((), 1e100, tl.float64)) / tl.load(geometry + 1)
