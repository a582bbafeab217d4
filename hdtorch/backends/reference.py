"""Every operator in stock torch: the oracle for all other back ends.

These functions also make up portable models, so they script and export, and never loop over the
batch. csrc/format.h explains the hash, and csrc/projection.h the projections. Their constants are
literals here, the 64-bit ones signed, because TorchScript reads no global numbers.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from hdtorch._inputs import require
from hdtorch._modes import is_recorded, may_round_products
from hdtorch.backends import profiles

interval_profiles, reciprocal_norms = profiles.interval_profiles, profiles.reciprocal_norms


def _shift_down(z: Tensor, bits: int) -> Tensor:
    return torch.bitwise_and(torch.bitwise_right_shift(z, bits), (1 << (64 - bits)) - 1)


def _xor(a: Tensor, b: Tensor) -> Tensor:
    return torch.bitwise_xor(a, b)


def _mix(z: Tensor) -> Tensor:
    z = _xor(z, _shift_down(z, 30)) * -4658895280553007687
    z = _xor(z, _shift_down(z, 27)) * -7723592293110705685
    return _xor(z, _shift_down(z, 31))


def _golden(z: Tensor) -> Tensor:
    return z * -7046029254386353131


def _from_one(count: int, device: torch.device) -> Tensor:
    """1 to count, for hashing. Inductor would make a loop index of an `arange`, and a C++ compiler
    that sees an index overflow gives wrong bits."""
    sums = torch.arange(count + 1, device=device).cumsum(0)
    return sums[1:] - sums[:-1]


def _byte_bits(device: torch.device) -> Tensor:
    return torch.bitwise_left_shift(1, torch.arange(8, device=device)).to(torch.uint8)


def _bits(words: Tensor, dim: int) -> Tensor:
    """[..., W] -> bool [..., dim], by way of bytes to spare memory."""
    places = torch.arange(0, 64, 8, device=words.device)
    octets = torch.bitwise_right_shift(words.unsqueeze(-1), places).to(torch.uint8)
    bits = torch.bitwise_and(octets.unsqueeze(-1), _byte_bits(words.device))
    return bits.flatten(-3)[..., :dim].to(torch.bool)


def _join(low: Tensor, high: Tensor) -> Tensor:
    """low + 2^32 high. Sums are taken by halves, since ONNX Runtime rounds them to 53 bits."""
    return low + torch.bitwise_left_shift(high, 32)


def _words(bits: Tensor) -> Tensor:
    """bool [..., dim] -> [..., W]"""
    width = (bits.shape[-1] + 63) // 64
    padded = torch.constant_pad_nd(bits.to(torch.uint8), [0, 64 * width - bits.shape[-1]])
    octets = (padded.unflatten(-1, [width, 2, 4, 8]) * _byte_bits(bits.device)).sum(-1)
    halves = torch.bitwise_left_shift(octets, torch.arange(0, 32, 8, device=bits.device)).sum(-1)
    return _join(halves[..., 0], halves[..., 1])


def _trim(words: Tensor, dim: int) -> Tensor:
    return torch.bitwise_and(words, _words(torch.ones(dim, dtype=torch.bool, device=words.device)))


def _count(words: Tensor) -> Tensor:
    """The set bits of each word."""
    z = words - torch.bitwise_and(_shift_down(words, 1), 0x5555555555555555)
    pairs = torch.bitwise_and(_shift_down(z, 2), 0x3333333333333333)
    z = torch.bitwise_and(z, 0x3333333333333333) + pairs
    z = torch.bitwise_and(z + _shift_down(z, 4), 0x0F0F0F0F0F0F0F0F)
    return _shift_down(z * 0x0101010101010101, 56)


def _select(mask: Tensor, a: Tensor, b: Tensor) -> Tensor:
    return _xor(b, torch.bitwise_and(mask, _xor(a, b)))


def _majority(words: Tensor, terms: Tensor, ties: Tensor, dim: int) -> Tensor:
    """Of [n, m, W], where rows past the first `terms` [n, 1] are zero."""
    excess = 2 * _bits(words, dim).sum(1, dtype=torch.int32) - terms
    return _words((excess > 0) | ((excess == 0) & _bits(ties, dim)))


def _tie_words(dim: int, device: torch.device) -> Tensor:
    return _mix(_golden(_from_one((dim + 63) // 64, device)))


def _random_rows(keys: Tensor, dim: int) -> Tensor:
    """[...] -> [..., W], with stray bits past dim."""
    width = (dim + 63) // 64
    keys = keys.unsqueeze(-1)
    x = _shift_down(_mix(_from_one(2 * width, keys.device)), 32)
    x = torch.bitwise_and(_xor(x, keys) * 0x85EBCA6B, 0xFFFFFFFF)
    x = _xor(x, _shift_down(x, 15)) + _shift_down(keys, 32)
    x = torch.bitwise_and(x * 0xC2B2AE35, 0xFFFFFFFF)
    x = _xor(x, _shift_down(x, 16)).unflatten(-1, [width, 2])
    return _join(x[..., 0], x[..., 1])


def _table(seed: Tensor, rows: Tensor, dim: int) -> Tensor:
    return _random_rows(_mix(seed + _golden(rows)), dim)


def _float_bits(x: Tensor) -> Tensor:
    """The bit pattern of doubles beyond 2^62. TorchScript has no view for it, and ONNX no frexp."""
    size = x.abs().clamp(min=2.0)
    power = size.log2().round() - 1
    power = power + (size / power.exp2() >= 2)
    fraction = (size / power.exp2() - 1) * 4503599627370496.0
    bits = (power.long() + 1023) * 4503599627370496 + fraction.long()
    return bits + torch.bitwise_left_shift((x < 0).long(), 63)


class Columns(NamedTuple):
    """The hashed operators' argument `columns`, [F, 3], taken apart."""

    seed: Tensor
    period: Tensor  # In cells, or 0.
    symbols: Tensor  # How many, or 0 for an interval.


def named(columns: Tensor) -> Columns:
    seed, period, symbols = columns.unbind(1)
    return Columns(seed, period, symbols)


def _encode_columns(x: Tensor, columns: Tensor, dim: int) -> Tensor:
    """[n, F] -> [n, F, W], by columns [F, 3] or [1, 3]."""
    seed, period, symbols = named(columns)
    whole = x.floor()
    require(torch.isfinite(x), "x holds NaN or infinity")
    known = (x >= 0) & (x < symbols) & (x == whole)
    require(torch.logical_or(known, symbols <= 0), "x holds an unknown symbol")
    cell = torch.where(x.abs() < 4611686018427387904.0, whole.long(), _float_bits(x))
    here = torch.where(period > 0, cell.remainder(period.clamp(min=1)), cell)
    after = torch.where(period > 0, (here + 1).remainder(period.clamp(min=1)), cell + 1)
    fraction = ((x - whole) * 65536.0).clamp(max=65535.0).long().unsqueeze(-1)
    places = _from_one(16, x.device) - 1
    planes = _table(torch.bitwise_not(seed).unsqueeze(1), places, dim).unbind(1)
    digits = -torch.bitwise_and(torch.bitwise_right_shift(fraction, places), 1)
    carry = torch.zeros_like(fraction)
    for b, digit in enumerate(digits.unsqueeze(-1).unbind(2)):
        carry = _select(_xor(planes[b], digit), carry, digit)
    rows = _table(seed, torch.stack([after, here]), dim)
    return _select(carry, rows[0], rows[1])


def tie_signs(dim: int, device: torch.device) -> Tensor:
    """The signs that zeros take at a threshold."""
    return unpack(_tie_words(dim, device), dim)


def pack(x: Tensor) -> Tensor:
    require(torch.isfinite(x), "x holds NaN or infinity")
    dim = x.shape[-1]
    return _words((x < 0) | ((x == 0) & _bits(_tie_words(dim, x.device), dim)))


def unpack(words: Tensor, dim: int) -> Tensor:
    return 1 - 2 * _bits(words, dim).to(torch.float32)


def hard_sign(x: Tensor) -> Tensor:
    """`sign` without a gradient, and with NaN read as a tie."""
    ties = tie_signs(x.shape[-1], x.device).to(x.dtype)
    return torch.where(x.detach().abs() > 0, x.detach().sign(), ties)


def sign(x: Tensor) -> Tensor:
    return hard_sign(x) + (x - x.detach())


def bind(a: Tensor, b: Tensor) -> Tensor:
    return _xor(a, b).contiguous()


def permute(words: Tensor, dim: int, shifts: int) -> Tensor:
    return _words(_bits(words, dim).roll([shifts % dim], [-1]))


def transpose(words: Tensor, dim: int) -> Tensor:
    return _words(_bits(words, dim).t())


def bundle(words: Tensor, dim: int) -> Tensor:
    terms = torch.full([1], words.shape[1], device=words.device)
    return _majority(words, terms, _tie_words(dim, words.device), dim)


def hamming(a: Tensor, b: Tensor) -> Tensor:
    return _count(_xor(a.unsqueeze(1), b)).sum(-1).to(torch.int32)


def topk(queries: Tensor, keys: Tensor, k: int) -> tuple[Tensor, Tensor]:
    distances, indices = hamming(queries, keys).sort(dim=1, stable=True)
    return distances[:, :k].contiguous(), indices[:, :k].contiguous()


def matmul(a: Tensor, b: Tensor) -> Tensor:
    """a @ b in the dtype of b, whatever autocast or `set_float32_matmul_precision` would choose.

    A saved graph cannot read the second, and follows it.
    """
    if not torch.jit.is_scripting():
        if b.dtype == torch.float32 and may_round_products(b.device.type):
            return (a.to(torch.float64) @ b.to(torch.float64)).to(torch.float32)
    a = a.to(b.dtype)
    if not torch.jit.is_scripting():
        if not is_recorded():
            if b.is_meta or not torch.is_autocast_enabled(b.device.type):
                return a @ b
            with torch.autocast(b.device.type, enabled=False):
                return a @ b
    # A saved graph may meet autocast later, which leaves in-place operators alone.
    zeros = b.new_zeros(list(a.shape[:-1]) + [b.shape[-1]])
    return zeros.addmm_(a, b) if b.dim() == 2 else zeros.baddbmm_(a, b)


def linear(words: Tensor, weight: Tensor) -> Tensor:
    dim = weight.shape[-1]
    return matmul(unpack(words, dim).to(weight.dtype), weight.transpose(1, 2)) / dim


def accumulate(words: Tensor, weights: Tensor, dim: int) -> Tensor:
    return matmul(weights.transpose(1, 2), unpack(words, dim).to(weights.dtype))


def encode_product(x: Tensor, columns: Tensor, dim: int) -> Tensor:
    parts = _encode_columns(x, columns, dim).unbind(1)
    words = parts[0]
    for part in parts[1:]:
        words = _xor(words, part)
    return _trim(words, dim)


def encode_record(x: Tensor, columns: Tensor, roles: Tensor, ties: Tensor, dim: int) -> Tensor:
    terms = torch.full([1], x.shape[1], device=x.device)
    return _majority(_xor(_encode_columns(x, columns, dim), roles), terms, ties, dim)


def encode_ngram(tokens: Tensor, columns: Tensor, n: int, dim: int) -> Tensor:
    seed, starts = named(columns).seed, tokens.shape[1] + 1
    text = torch.constant_pad_nd(tokens, [0, n], -1)
    known = (tokens >= 0) & (tokens < named(columns).symbols)
    padding = (tokens == -1) & (text[:, 1:starts] == -1)
    require(known | padding, "tokens holds an unknown symbol, or one after padding")
    # A text shorter than n is one padded n-gram.
    first = torch.arange(starts, device=tokens.device) == 0
    counted = torch.logical_or(text[:, n - 1 :] >= 0, first).long()
    grams, digests = torch.zeros_like(seed), seed
    for place in range(n):
        token = text[:, place : place + starts]
        grams = _xor(grams, _table(seed, (token + 1) * n + place, dim))
        digests = _golden(digests + token)
    digests = _mix(digests) * counted
    key = _join(torch.bitwise_and(digests, 0xFFFFFFFF).sum(1), _shift_down(digests, 32).sum(1))
    ties = _random_rows(key, dim)
    return _majority(grams * counted.unsqueeze(-1), counted.sum(1, keepdim=True), ties, dim)


def record_margin(x: Tensor, columns: Tensor, roles: Tensor, ties: Tensor, dim: int) -> Tensor:
    votes = _bits(_xor(_encode_columns(x, columns, dim), roles), dim)
    excess = 2 * votes.sum(1, dtype=torch.int32) - x.shape[1]
    excess = torch.where(excess % 2 == 0, excess + 2 * _bits(ties, dim).int() - 1, excess)
    return _words(excess.abs() == 1)


def hashed_slopes(
    x: Tensor,
    columns: Tensor,
    roles: Tensor | None,
    words: Tensor,
    near: Tensor | None,
    grad: Tensor,
) -> Tensor:
    dim, step = grad.shape[1], (named(columns).symbols <= 0) / 4
    here = _encode_columns(x, columns, dim)
    up, down = _encode_columns(x + step, columns, dim), _encode_columns(x - step, columns, dim)
    others, apart = _xor(here, words.unsqueeze(1)), _xor(up, down)
    if near is not None:
        apart = torch.bitwise_and(apart, near.unsqueeze(1))
    if roles is not None:
        apart = torch.bitwise_and(apart, torch.bitwise_not(_xor(others, roles)))
    differences = unpack(_xor(others, up), dim) * _bits(apart, dim)
    return 4 * (differences * grad.unsqueeze(1)).sum(2).to(torch.float64)


def block_size(features: int) -> int:
    """The size to which a structured projection pads its input."""
    size = 256
    while size < features:
        size *= 2
    return size


def uniform(seed: Tensor, count: int) -> Tensor:
    """Doubles in [0, 1) that are the same on every device, and unrelated to the seed's signs."""
    keys = _mix(torch.bitwise_not(seed) + _golden(_from_one(count, seed.device) - 1))
    return _shift_down(keys, 11).to(torch.float64) / 9007199254740992.0


def _round_signs(seed: Tensor, index: int, count: int) -> Tensor:
    return unpack(_table(seed, _from_one(3, seed.device)[index] - 1, count), count)


def _butterflies(x: Tensor, size: int) -> Tensor:
    """H x over the last axis. Pairing neighbours each time adds in strides of 1, 2, 4 and so on."""
    while size > 1:
        even, odd = x[..., 0::2], x[..., 1::2]
        x, size = torch.cat([even + odd, even - odd], -1), size // 2
    return x


def hadamard(x: Tensor, seed: Tensor, dim: int, features: int = 0) -> Tensor:
    """A traced caller states `features`, since a trace cannot loop on a size."""
    features = features if features > 0 else x.shape[1]
    size = block_size(features)
    blocks = (dim + size - 1) // size
    x = torch.constant_pad_nd(x, [0, size - features])
    for index in range(2):
        x = _butterflies(x * _round_signs(seed, index, size), size)
    x = x.unsqueeze(1) * _round_signs(seed, 2, blocks * size).reshape(blocks, size)
    return _butterflies(x, size).flatten(1)[:, :dim] / size


def hadamard_adjoint(y: Tensor, seed: Tensor, features: int) -> Tensor:
    dim, size = y.shape[1], block_size(features)
    blocks = (dim + size - 1) // size
    y = torch.constant_pad_nd(y, [0, blocks * size - dim]).unflatten(1, [blocks, size])
    y = (_butterflies(y, size) * _round_signs(seed, 2, blocks * size).reshape(blocks, size)).sum(1)
    for index in (1, 0):
        y = _butterflies(y, size) * _round_signs(seed, index, size)
    return y[:, :features] / size


def unit_factors(x: Tensor) -> Tensor:
    """[n, F] -> [n, 1]: what brings each row's largest magnitude to 1."""
    least = torch.full([1], -1000.0, dtype=torch.float64, device=x.device).exp2()
    return torch.maximum(x.detach().abs().amax(1, keepdim=True), least).reciprocal()


def _threshold(level: Tensor, norm: Tensor, ramp: bool) -> tuple[Tensor, Tensor]:
    words = pack(level)
    return words, _words(level.abs() <= (0.2 * norm).to(level.dtype)) if ramp else words[:, :0]


def _norms(x: Tensor) -> Tensor:
    return x.square().sum(1, keepdim=True).sqrt()


def encode_hadamard(
    x: Tensor, seed: Tensor, waves: Tensor | None, dim: int, ramp: bool, features: int = 0
) -> tuple[Tensor, Tensor]:
    if waves is None:
        x = x * unit_factors(x)
        return _threshold(hadamard(x.to(torch.float32), seed, dim, features), _norms(x), ramp)
    level = (hadamard(x, seed, dim, features) * waves[0] + waves[1]).cos()
    return _threshold(level, x.new_ones(1), ramp)


def encode_projection(
    x: Tensor, weight: Tensor, phases: Tensor | None, ramp: bool
) -> tuple[Tensor, Tensor]:
    level = x @ weight.to(torch.float64).t()
    if phases is None:
        factors = unit_factors(x)
        return _threshold(level, _norms(x * factors) / factors, ramp)
    return _threshold((level + phases).cos(), x.new_ones(1), ramp)
