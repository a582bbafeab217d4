"""The packed format and its hash in stock torch. csrc/format.h explains them.

Constants are literals, the 64-bit ones signed, because TorchScript reads no global numbers.
"""

import torch
from torch import Tensor


def shift_down(z: Tensor, bits: int) -> Tensor:
    return torch.bitwise_and(torch.bitwise_right_shift(z, bits), (1 << (64 - bits)) - 1)


def xor(a: Tensor, b: Tensor) -> Tensor:
    return torch.bitwise_xor(a, b)


def mix(z: Tensor) -> Tensor:
    z = xor(z, shift_down(z, 30)) * -4658895280553007687
    z = xor(z, shift_down(z, 27)) * -7723592293110705685
    return xor(z, shift_down(z, 31))


def golden(z: Tensor) -> Tensor:
    return z * -7046029254386353131


def from_one(count: int, device: torch.device) -> Tensor:
    """1 to count, for hashing. Inductor would turn a plain `arange` into a C++ loop index, whose
    overflow in the hash is undefined behaviour and gives wrong bits."""
    sums = torch.arange(count + 1, device=device).cumsum(0)
    return sums[1:] - sums[:-1]


def _byte_bits(device: torch.device) -> Tensor:
    return torch.bitwise_left_shift(1, torch.arange(8, device=device)).to(torch.uint8)


def bits_of(words: Tensor, dim: int) -> Tensor:
    """[..., W] -> bool [..., dim], by way of bytes to spare memory."""
    places = torch.arange(0, 64, 8, device=words.device)
    octets = torch.bitwise_right_shift(words.unsqueeze(-1), places).to(torch.uint8)
    bits = torch.bitwise_and(octets.unsqueeze(-1), _byte_bits(words.device))
    return bits.flatten(-3)[..., :dim].to(torch.bool)


def join(low: Tensor, high: Tensor) -> Tensor:
    """low + 2^32 high. Sums are taken by halves, since ONNX Runtime rounds them to 53 bits."""
    return low + torch.bitwise_left_shift(high, 32)


def words_of(bits: Tensor) -> Tensor:
    """bool [..., dim] -> [..., W]"""
    width = (bits.shape[-1] + 63) // 64
    padded = torch.constant_pad_nd(bits.to(torch.uint8), [0, 64 * width - bits.shape[-1]])
    octets = (padded.unflatten(-1, [width, 2, 4, 8]) * _byte_bits(bits.device)).sum(-1)
    halves = torch.bitwise_left_shift(octets, torch.arange(0, 32, 8, device=bits.device)).sum(-1)
    return join(halves[..., 0], halves[..., 1])


def trim(words: Tensor, dim: int) -> Tensor:
    ones = torch.ones(dim, dtype=torch.bool, device=words.device)
    return torch.bitwise_and(words, words_of(ones))


def popcount(words: Tensor) -> Tensor:
    """The set bits of each word."""
    z = words - torch.bitwise_and(shift_down(words, 1), 0x5555555555555555)
    pairs = torch.bitwise_and(shift_down(z, 2), 0x3333333333333333)
    z = torch.bitwise_and(z, 0x3333333333333333) + pairs
    z = torch.bitwise_and(z + shift_down(z, 4), 0x0F0F0F0F0F0F0F0F)
    return shift_down(z * 0x0101010101010101, 56)


def select(mask: Tensor, a: Tensor, b: Tensor) -> Tensor:
    return xor(b, torch.bitwise_and(mask, xor(a, b)))


def majority(words: Tensor, terms: Tensor, ties: Tensor, dim: int) -> Tensor:
    """The majority over m of [n, m, W], where all rows past the first `terms` [n, 1] are zero."""
    excess = 2 * bits_of(words, dim).sum(1, dtype=torch.int32) - terms
    return words_of((excess > 0) | ((excess == 0) & bits_of(ties, dim)))


def tie_words(dim: int, device: torch.device) -> Tensor:
    return mix(golden(from_one((dim + 63) // 64, device)))


def hash_half(x: Tensor, keys: Tensor) -> Tensor:
    """Hashes 32 bits to 32 bits, under 64-bit keys."""
    x = torch.bitwise_and(xor(x, keys) * 0x85EBCA6B, 0xFFFFFFFF)
    x = xor(x, shift_down(x, 15)) + shift_down(keys, 32)
    x = torch.bitwise_and(x * 0xC2B2AE35, 0xFFFFFFFF)
    return xor(x, shift_down(x, 16))


def random_rows(keys: Tensor, dim: int) -> Tensor:
    """[...] -> [..., W], with stray bits past dim."""
    width = (dim + 63) // 64
    salts = shift_down(mix(from_one(2 * width, keys.device)), 32)
    x = hash_half(salts, keys.unsqueeze(-1)).unflatten(-1, [width, 2])
    return join(x[..., 0], x[..., 1])


def table(seed: Tensor, rows: Tensor, dim: int) -> Tensor:
    return random_rows(mix(seed + golden(rows)), dim)
