"""The resonator network in stock torch. csrc/resonator.h explains it."""

import torch
from torch import Tensor

from hdtorch._core.inputs import require
from hdtorch._core.limits import MAX_DIM
from hdtorch.backends.format import bits_of, golden, hash_half, mix, popcount, words_of


def check(books: Tensor, keys: int) -> None:
    first, count, threshold, noise = books.unbind(1)
    is_inside = (first >= 0) & (count >= 1) & (count <= keys - first)
    is_valid = is_inside & (threshold >= 1) & (noise >= 1) & (noise <= MAX_DIM)
    require(is_valid, "books has an impossible row")


def resonate(
    words: Tensor,
    estimates: Tensor,
    keys: Tensor,
    books: Tensor,
    dim: int,
    start: int,
    steps: int,
    limit: int,
) -> tuple[Tensor, Tensor]:
    check(books, len(keys))
    estimates, indices = estimates.clone(), words.new_zeros(estimates.shape[:2])
    signs, places = 1 - 2 * bits_of(keys, dim).double(), torch.arange(len(keys), device=keys.device)
    active = torch.arange(len(words), device=words.device)  # The problems not yet solved.
    codebooks = books.tolist()
    for step in range(start, start + steps):
        residual = explained = words[active]
        for estimate in estimates[active].unbind(1):
            residual = residual ^ estimate
        draws = hash_half(places, mix(golden(words.new_full((), step + 1))))
        for f, (first, count, threshold, noise) in enumerate(codebooks):
            book, old = slice(first, first + count), estimates[active, f]
            dots = dim - 2 * popcount((residual ^ old).unsqueeze(1) ^ keys[book]).sum(2)
            weights = dots + (draws[book] * noise >> 32)
            weights = weights * (weights >= threshold)
            sums = weights.double() @ signs[book]
            estimates[active, f] = new = words_of((sums < 0) | ((sums == 0) & bits_of(old, dim)))
            indices[active, f] = best = weights.argmax(1)
            residual, explained = residual ^ old ^ new, explained ^ keys[book][best]
        active = active[popcount(explained).sum(1) > limit]
        if not len(active):
            break
    return estimates, indices
