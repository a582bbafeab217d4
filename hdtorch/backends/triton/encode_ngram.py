"""The fused n-gram encoder."""

import triton
import triton.language as tl
from torch import Tensor

from hdtorch.backends.reference import check_tokens
from hdtorch.backends.triton import common
from hdtorch.backends.triton.common import (
    count_bits,
    golden,
    halves,
    hashed,
    majority,
    mix,
    place,
    salt,
    store_bits,
    unsigned,
    valid,
)


@triton.jit
def _kernel(
    tokens: tl.tensor,
    lengths: tl.tensor,
    column: tl.tensor,
    out: tl.tensor,
    length: tl.tensor,
    n: tl.tensor,
    dim: tl.tensor,
    depth: tl.tensor,
    HALVES: tl.constexpr,
    TERMS: tl.constexpr,
) -> None:
    r, h = place(depth, HALVES)
    seed, salts = unsigned(tl.load(column)), salt(h)
    grams = tl.maximum(tl.load(lengths + r) - n + 1, 1)
    counts, digests = tl.zeros((HALVES, 32), tl.int32), tl.zeros((TERMS,), tl.uint64)
    for first in range(0, grams, TERMS):
        g = first + tl.arange(0, TERMS)
        terms, digest = tl.zeros((TERMS, HALVES), tl.uint32), tl.zeros((TERMS,), tl.uint64) + seed
        for j in range(n):
            token = tl.load(tokens + r * length + g + j, mask=g + j < length, other=-1)
            keys = mix(seed + golden(unsigned((token + 1) * n + j)))
            terms ^= hashed(salts[None, :], keys[:, None])
            digest = golden(digest + unsigned(token))
        counts += count_bits(tl.where(g[:, None] < grams, terms, 0))
        digests += tl.where(g < grams, mix(digest), 0)
    result = majority(counts, grams, hashed(salts, tl.sum(digests, 0)))
    store_bits(out + r * depth + h, result & valid(h, dim), h < depth)


def launch(tokens: Tensor, columns: Tensor, n: int, dim: int, out: Tensor) -> None:
    check_tokens(tokens, columns)
    length, depth = tokens.shape[1], 2 * out.shape[1]
    arrays, sizes = (tokens, (tokens >= 0).sum(1), columns, halves(out)), (length, n, dim, depth)
    common.start(_kernel, len(out) * triton.cdiv(depth, 32), *arrays, *sizes, HALVES=32, TERMS=8)
