"""From code points to a 31-bit key for each n-gram. Stored vocabularies hold these keys."""

import torch
from torch import Tensor

from hdtorch._core.inputs import is_concrete


def keys(tokens: Tensor) -> list[Tensor]:
    """For tokens [n, L] that are padded with −1, int32 keys [n, ·] with −1 in the unused places.

    There are four kinds: characters in runs of one to five, words, two words in a row, and two
    words in any order that are up to six apart. A text's ends count as spaces and as words.
    """
    text = torch.constant_pad_nd(tokens.to(torch.int64), [1, 1], -1)
    spaced = torch.where((text < 0) & ((_after(text, 1) >= 0) | (_before(text) >= 0)), 32, text)
    runs: list[Tensor] = []
    run = torch.ones_like(spaced)
    for i in range(5):
        last = _after(spaced, i)
        run = _hash_pair(run, last)
        runs.append(_key(run, last >= 0))
    words = _words(spaced)
    pairs: list[Tensor] = []
    for i in range(1, 7):
        other = _after(words, i)
        pairs.append(_key(words + other, other >= 0))
    following = _after(words, 1)
    in_a_row = _key(_hash_pair(words, following), following >= 0)
    return [torch.cat(runs, 1), _key(words, words > 2), in_a_row, torch.cat(pairs, 1)]


def distinct(found: Tensor) -> Tensor:
    """Each row's keys in order, with −1 in place of duplicates."""
    found = _sorted(found)
    return found.masked_fill(found == _before(found), -1)


def _sorted(found: Tensor) -> Tensor:
    if not torch.jit.is_scripting():
        if is_concrete(found) and found.is_cpu:
            found = found.clone()
            found.numpy().sort(1)  # Ten times as fast as torch, which also finds the order.
            return found
    return found.sort(1).values


def _words(text: Tensor) -> Tensor:
    """A hash above 2 for each word, between a 1 and a 2 for the ends, and then −1."""
    is_letter = (
        _within(text, 0x30, 0x39)
        | _within(text, 0x41, 0x5A)
        | _within(text, 0x61, 0x7A)
        | ((text >= 0xC0) & ~_within(text, 0x2000, 0x206F) & ~_within(text, 0x3000, 0x303F))
    )
    # Thai, Chinese and Japanese put no spaces between words, and neither do emoji.
    is_alone = _within(text, 0xE00, 0xEFF) | _within(text, 0x2600, 0x9FFF) | (text >= 0x1F000)
    joining = torch.where(is_letter & ~is_alone, text, -1)
    before, after = _before(joining), _after(joining, 1)
    before, after = before.masked_fill(is_alone, -1), after.masked_fill(is_alone, -1)
    # A word's hash is the sum of those of its letters, each between its neighbours.
    letters = _mixed(_hash_pair(_hash_pair(before, text), after)) >> 20 & 0xFFFFFFFFFFF
    places = (is_letter & (before < 0)).to(torch.int64).cumsum(1)
    sums = torch.zeros_like(text).scatter_add(1, places, (letters + 3) * is_letter)
    count = places[:, -1:]
    if not torch.jit.is_scripting():
        if is_concrete(count) and len(count) > 0:
            sums = sums[:, : int(count.max()) + 2]
    place = torch.arange(sums.shape[1], device=sums.device)
    sums = torch.where(place > count, torch.where(place == count + 1, 2, -1), sums)
    return sums.masked_fill(place == 0, 1)


def _within(text: Tensor, first: int, last: int) -> Tensor:
    return (text >= first) & (text <= last)


def _after(x: Tensor, steps: int) -> Tensor:
    return torch.constant_pad_nd(x, [0, steps], -1)[:, steps:]


def _before(x: Tensor) -> Tensor:
    return torch.constant_pad_nd(x, [1, 0], -1)[:, :-1]


def _hash_pair(a: Tensor, b: Tensor) -> Tensor:
    return a * 0x2545F4914F6CDD1D + b


def _mixed(x: Tensor) -> Tensor:
    x = x * 0x5851F42D4C957F2D
    return torch.bitwise_xor(x, x >> 29) * 0x369DEA0F31A53F85


def _key(x: Tensor, is_used: Tensor) -> Tensor:
    key = (x * 0x5851F42D4C957F2D >> 33).to(torch.int32) & 0x7FFFFFFF
    return key.masked_fill_(~is_used, -1)
