"""The resonator network. A program runs one problem, for all of its steps.

Its threads hand each other the estimates and the surviving keys through memory, between barriers.
A key survives if its weight reaches the book's threshold. csrc/resonator.h describes a step.
"""

import torch
import triton
import triton.language as tl
from torch import Tensor

from hdtorch.backends import resonator
from hdtorch.backends.triton import common
from hdtorch.backends.triton.common import (
    gather_bits,
    golden,
    halves,
    hashed,
    lanes,
    load_bits,
    mix,
    popcount,
    store_bits,
    unsigned,
)

_LISTED = 1 << 24  # Surviving keys that one launch has room for: 128 MiB.


@triton.jit
def _weigh(
    residual: tl.tensor,
    estimate: tl.tensor,
    keys: tl.tensor,
    book: tl.tensor,
    survivors: tl.tensor,
    step: tl.tensor,
    dim: tl.tensor,
    depth: tl.tensor,
    KEYS: tl.constexpr,
    HALVES: tl.constexpr,
) -> tl.tensor:
    """Lists weight << 32 | index for each surviving key. Returns their count, and the heaviest."""
    first, count = tl.load(book), tl.load(book + 1)
    listed, best = tl.full((), 0, tl.int32), tl.full((), 0x7FFFFFFF, tl.int64)
    for top in range(0, count, KEYS):
        j = top + tl.arange(0, KEYS).to(tl.int64)
        places = first + tl.minimum(j, count - 1)
        counts = tl.zeros((KEYS, HALVES), tl.int32)
        for left in range(0, depth, HALVES):
            h = (left + tl.arange(0, HALVES))[None, :]
            target = load_bits(residual + h, h < depth) ^ load_bits(estimate + h, h < depth)
            counts += popcount(target ^ load_bits(keys + places[:, None] * depth + h, h < depth))
        draws = hashed(places.to(tl.uint32), mix(golden(unsigned(step + 1)))).to(tl.int64)
        weights = dim - 2 * tl.sum(counts, 1) + (draws * tl.load(book + 3) >> 32)
        alive = (weights >= tl.load(book + 2)) & (j < count)
        slots = listed + tl.cumsum(alive.to(tl.int32), 0) - 1
        tl.store(survivors + slots, weights << 32 | places, mask=alive)
        listed += tl.sum(alive.to(tl.int32))
        best = tl.maximum(best, tl.max(tl.where(alive, weights << 32 | (0x7FFFFFFF - j), 0)))
    return listed, 0x7FFFFFFF - (best & 0x7FFFFFFF)


@triton.jit
def _update_estimate(
    residual: tl.tensor,
    estimate: tl.tensor,
    keys: tl.tensor,
    survivors: tl.tensor,
    listed: tl.tensor,
    depth: tl.tensor,
    HALVES: tl.constexpr,
) -> None:
    for left in range(0, depth, HALVES):
        h = left + tl.arange(0, HALVES)
        sums = tl.zeros((HALVES, 32), tl.int64)
        for i in range(listed):
            entry = tl.load(survivors + i)
            bits = load_bits(keys + (entry & 0x7FFFFFFF) * depth + h, h < depth)[:, None] >> lanes()
            sums += tl.where(bits & 1 != 0, -(entry >> 32), entry >> 32)
        old, rest = load_bits(estimate + h, h < depth), load_bits(residual + h, h < depth)
        new = gather_bits(sums < 0) | (gather_bits(sums == 0) & old)
        tl.debug_barrier()  # Several threads may have loaded what one of them stores.
        store_bits(estimate + h, new, h < depth)
        store_bits(residual + h, rest ^ old ^ new, h < depth)


@triton.jit
def _kernel(
    words: tl.tensor,
    residuals: tl.tensor,
    estimates: tl.tensor,
    indices: tl.tensor,
    keys: tl.tensor,
    books: tl.tensor,
    lists: tl.tensor,
    factors: tl.tensor,
    room: tl.tensor,
    dim: tl.tensor,
    depth: tl.tensor,
    start: tl.tensor,
    end: tl.tensor,
    limit: tl.tensor,
    KEYS: tl.constexpr,
    HALVES: tl.constexpr,
) -> None:
    r = tl.program_id(0).to(tl.int64)
    residual, survivors = residuals + r * depth, lists + r * room
    step = tl.full((), 0, tl.int64) + start
    while step < end:
        for f in range(factors):
            estimate = estimates + (r * factors + f) * depth
            listed, best = _weigh(
                residual, estimate, keys, books + 4 * f, survivors, step, dim, depth, KEYS, HALVES
            )
            tl.store(indices + r * factors + f, best)
            tl.debug_barrier()
            _update_estimate(residual, estimate, keys, survivors, listed, depth, HALVES)
            tl.debug_barrier()
        counts = tl.zeros((HALVES,), tl.int32)
        for left in range(0, depth, HALVES):
            h = left + tl.arange(0, HALVES)
            bits = load_bits(words + r * depth + h, h < depth)
            for g in range(factors):
                place = tl.load(books + 4 * g) + tl.load(indices + r * factors + g)
                bits ^= load_bits(keys + place * depth + h, h < depth)
            counts += popcount(bits)
        step = tl.where(tl.sum(counts) <= limit, end, step + 1)


def launch(
    words: Tensor,
    estimates: Tensor,
    keys: Tensor,
    books: Tensor,
    dim: int,
    start: int,
    steps: int,
    limit: int,
    updated: Tensor,
    indices: Tensor,
) -> None:
    resonator.check(books, len(keys))
    residuals, rows = words.clone(), max(_LISTED // max(len(keys), 1), 1)
    for estimate in updated.copy_(estimates).unbind(1):
        residuals ^= estimate
    lists = keys.new_empty(min(rows, len(words)), len(keys), dtype=torch.int64)
    sizes = len(books), len(keys), dim, 2 * words.shape[1], start, start + steps, limit
    for *packed, found in zip(*(t.split(rows) for t in (words, residuals, updated, indices))):
        arrays = *map(halves, packed), found, halves(keys), books, lists
        common.start(_kernel, len(found), *arrays, *sizes, KEYS=64, HALVES=16)
