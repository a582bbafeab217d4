"""The profiles of csrc/normalizer.h, with its constants. A program solves for one, in registers."""

import triton
import triton.language as tl
from torch import Tensor

from hdtorch.backends.triton import common


@triton.jit
def _integral(d: tl.tensor, BIPOLAR: tl.constexpr) -> tl.tensor:
    u, pi = tl.minimum(tl.abs(d), 1.0), tl.full((), 3.141592653589793, tl.float64)
    if BIPOLAR:
        size = u - u * u / 2
    else:
        waves = (1 - u) * tl.sin(2 * pi * u) / (2 * pi) + (1 - tl.cos(2 * pi * u)) / (pi * pi)
        size = (2 * u - u * u + waves) / 8
    return tl.where(d < 0, -size, size)


@triton.jit
def _folded(masses: tl.tensor, knots: tl.tensor) -> tl.tensor:
    """The kernel's mass at these knots over each of the first 128 cells and its mirror image."""
    at, cell = masses + knots[:, None], tl.arange(0, 128)[None, :]
    return tl.load(at + 510 - 2 * cell) + tl.load(at + 2 * cell)


@triton.jit
def _knot(knots: tl.tensor, i: tl.tensor) -> tl.tensor:
    """Knot i of a symmetric profile. It extrapolates two knots beyond each end."""
    i = tl.minimum(i, 512 - i)
    a, b, c, d = tl.load(knots), tl.load(knots + 1), tl.load(knots + 2), tl.load(knots + 3)
    beyond = 4 * a - 6 * b + 4 * c - d
    outside = tl.where(i == -1, beyond, 4 * beyond - 6 * a + 4 * b - c)
    return tl.where(i < 0, outside, tl.load(knots + i, mask=i >= 0, other=0.0))


@triton.jit
def _kernel(geometry: tl.tensor, work: tl.tensor, out: tl.tensor, BIPOLAR: tl.constexpr) -> None:
    task = tl.program_id(0).to(tl.int64)
    masses, knots = work + 1536 * task, work + 1536 * task + 1024
    length = common.interval_length(geometry + task // 2 * 4)
    step = tl.where(length > 10, 10.0, length) * (1 - (task % 2).to(tl.float64) / 8388608) / 512
    i = tl.arange(0, 1024)
    mass = _integral((i - 510) * step, BIPOLAR) - _integral((i - 512) * step, BIPOLAR)
    tl.store(masses + i, mass)
    tl.debug_barrier()
    matrix, g = _folded(masses, 2 * tl.arange(0, 128) + 1), tl.full((128,), 1, tl.float64)
    for _ in range(25):
        g = tl.sqrt(g / tl.sum(matrix * g[None, :], 1))
    for first in range(0, 257, 32):
        some = first + tl.arange(0, 32)
        tl.store(knots + some, 1 / tl.sum(_folded(masses, some) * g[None, :], 1))
    tl.debug_barrier()
    here = _knot(knots, i - 1)
    second_difference = _knot(knots, i - 2) - 2 * here + _knot(knots, i)
    tl.store(out + 515 * task + i, here - second_difference / 6, mask=i < 515)


def launch(geometry: Tensor, bipolar: bool, out: Tensor) -> None:
    count = 2 * len(geometry)
    work = geometry.new_empty(count, 1536)
    common.start(_kernel, count, geometry, work, out, BIPOLAR=bipolar, num_warps=16)
