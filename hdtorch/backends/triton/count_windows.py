"""The windows of signals and images. A program makes one filter's components of one row."""

import triton
import triton.language as tl
from torch import Tensor

from hdtorch.backends import windows
from hdtorch.backends.triton import common
from hdtorch.backends.triton.common import halves, lanes, load_bits, popcount


@triton.jit
def _kernel(
    x: tl.tensor,
    taps: tl.tensor,
    weights: tl.tensor,
    thresholds: tl.tensor,
    masks: tl.tensor,
    codes: tl.tensor,
    affine: tl.tensor,
    out: tl.tensor,
    length: tl.tensor,
    positions: tl.tensor,
    filters: tl.tensor,
    count: tl.tensor,
    levels: tl.tensor,
    groups: tl.tensor,
    each: tl.tensor,
    dim: tl.tensor,
    depth: tl.tensor,
    LEVELS: tl.constexpr,
    CODES: tl.constexpr,
    HALVES: tl.constexpr,
) -> None:
    program = tl.program_id(0).to(tl.int64)
    row, f = program // filters, program % filters
    s, r = tl.arange(0, LEVELS), tl.arange(0, CODES)
    limits = tl.load(thresholds + f * levels + s, mask=s < levels, other=0.0)
    starts = codes + (f % groups * each + tl.minimum(r, each - 1)) * depth
    counts = tl.zeros((LEVELS, CODES, HALVES), tl.int32)
    for first in range(0, depth, HALVES):
        h = first + tl.arange(0, HALVES)
        p = tl.minimum(32 * h[:, None] + tl.arange(0, 32)[None, :], positions - 1)
        response = tl.zeros((HALVES, 32), tl.float32)
        for k in range(count):
            tap = row * length + tl.load(taps + f * count + k)
            response += tl.load(weights + f * count + k) * tl.load(x + tap + p)
        votes = (response[None, :, :] > limits[:, None, None]).to(tl.uint32)
        maps = tl.sum(votes << lanes()[None, None, :], 2).to(tl.uint32)
        maps &= load_bits(masks + f % groups * depth + h, h < depth)[None, :]
        code = load_bits(starts[:, None] + h[None, :], h[None, :] < depth)
        counts += popcount(maps[:, None, :] ^ code[None, :, :])
    d = (f * levels + s[:, None]) * each + r[None, :]
    inside = (s[:, None] < levels) & (r[None, :] < each) & (d < dim)
    centred = tl.sum(counts, 2).to(tl.float32) - tl.load(affine + d, mask=inside, other=0.0)
    gains = tl.load(affine + dim + d, mask=inside, other=0.0)
    tl.store(out + row * dim + d, centred * gains, mask=inside)


def launch(
    x: Tensor,
    taps: Tensor,
    weights: Tensor,
    thresholds: Tensor,
    masks: Tensor,
    codes: Tensor,
    affine: Tensor,
    positions: int,
    out: Tensor,
) -> None:
    windows.check(x, taps, positions)
    levels, (groups, each, width) = thresholds.shape[1], codes.shape
    arrays = x, taps, weights, thresholds, halves(masks), halves(codes), affine, out
    sizes = x.shape[1], positions, *taps.shape, levels, groups, each, out.shape[1], 2 * width
    tile = {"LEVELS": triton.next_power_of_2(levels), "CODES": triton.next_power_of_2(each)}
    common.start(_kernel, len(x) * len(taps), *arrays, *sizes, **tile, HALVES=4, num_warps=1)
