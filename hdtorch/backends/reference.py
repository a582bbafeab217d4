"""Every operator in stock torch: the oracle for all other back ends.

These functions also make up portable models, so they script and export, and never loop over the
batch. TorchScript reads no global numbers, so constants are literals. csrc/format.h explains those
of the hashed encoders, and csrc/projection.h those of the projections.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from hdtorch._core.inputs import require
from hdtorch._core.modes import is_recorded, may_round_products
from hdtorch.backends import profiles, resonator, windows
from hdtorch.backends.format import (
    bits_of,
    from_one,
    golden,
    join,
    majority,
    mix,
    popcount,
    random_rows,
    select,
    shift_down,
    table,
    tie_words,
    trim,
    words_of,
    xor,
)

interval_profiles, reciprocal_norms = profiles.interval_profiles, profiles.reciprocal_norms
count_windows, resonate = windows.count_windows, resonator.resonate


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
    period: Tensor  # In cells, or 0 if the column is not periodic.
    symbols: Tensor  # The size of the alphabet, or 0 for an interval.


def named(columns: Tensor) -> Columns:
    seed, period, symbols = columns.unbind(1)
    return Columns(seed, period, symbols)


def check_positions(x: Tensor, columns: Tensor) -> None:
    require(torch.isfinite(x), "x holds NaN or infinity")
    symbols = named(columns).symbols
    known = (x >= 0) & (x < symbols) & (x == x.floor())
    require(torch.logical_or(known, symbols <= 0), "x holds an unknown symbol")


def check_tokens(tokens: Tensor, columns: Tensor) -> None:
    known = (tokens >= 0) & (tokens < named(columns).symbols)
    padding = (tokens == -1) & (torch.constant_pad_nd(tokens, [0, 1], -1)[:, 1:] == -1)
    require(known | padding, "tokens holds an unknown symbol, or one after padding")


def _encode_columns(x: Tensor, columns: Tensor, dim: int) -> Tensor:
    """Encodes each entry of x [n, F] -> [n, F, W]. `columns` is [F, 3], or [1, 3] for all."""
    check_positions(x, columns)
    seed, period, _ = named(columns)
    whole = x.floor()
    cell = torch.where(x.abs() < 4611686018427387904.0, whole.long(), _float_bits(x))
    here = torch.where(period > 0, cell.remainder(period.clamp(min=1)), cell)
    after = torch.where(period > 0, (here + 1).remainder(period.clamp(min=1)), cell + 1)
    fraction = ((x - whole) * 65536.0).clamp(max=65535.0).long().unsqueeze(-1)
    places = from_one(16, x.device) - 1
    planes = table(torch.bitwise_not(seed).unsqueeze(1), places, dim).unbind(1)
    digits = -torch.bitwise_and(torch.bitwise_right_shift(fraction, places), 1)
    carry = torch.zeros_like(fraction)
    for b, digit in enumerate(digits.unsqueeze(-1).unbind(2)):
        carry = select(xor(planes[b], digit), carry, digit)
    rows = table(seed, torch.stack([after, here]), dim)
    return select(carry, rows[0], rows[1])


def pack(x: Tensor) -> Tensor:
    require(torch.isfinite(x), "x holds NaN or infinity")
    dim = x.shape[-1]
    return words_of((x < 0) | ((x == 0) & bits_of(tie_words(dim, x.device), dim)))


def unpack(words: Tensor, dim: int) -> Tensor:
    return 1 - 2 * bits_of(words, dim).to(torch.float32)


def hard_sign(x: Tensor) -> Tensor:
    """`sign` without a gradient, and with NaN read as a tie."""
    ties = unpack(tie_words(x.shape[-1], x.device), x.shape[-1]).to(x.dtype)
    return torch.where(x.detach().abs() > 0, x.detach().sign(), ties)


def sign(x: Tensor) -> Tensor:
    return hard_sign(x) + (x - x.detach())


def bind(a: Tensor, b: Tensor) -> Tensor:
    return xor(a, b).contiguous()


def permute(words: Tensor, dim: int, shifts: int) -> Tensor:
    return words_of(bits_of(words, dim).roll([shifts % dim], [-1]))


def transpose(words: Tensor, dim: int) -> Tensor:
    return words_of(bits_of(words, dim).t())


def bundle(words: Tensor, dim: int) -> Tensor:
    terms = torch.full([1], words.shape[1], device=words.device)
    return majority(words, terms, tie_words(dim, words.device), dim)


def hamming(a: Tensor, b: Tensor) -> Tensor:
    return popcount(xor(a.unsqueeze(1), b)).sum(-1).to(torch.int32)


def topk(queries: Tensor, keys: Tensor, k: int) -> tuple[Tensor, Tensor]:
    """Ties go to the first key. ONNX has no stable sort, so the index is part of the sort key."""
    distances, count = hamming(queries, keys), keys.shape[0]
    ranks = distances.to(torch.int64) * count + torch.arange(count, device=keys.device)
    indices = ranks.topk(k, dim=1, largest=False)[1]
    return distances.gather(1, indices), indices


def matmul(a: Tensor, b: Tensor) -> Tensor:
    """a @ b in the dtype of b, whatever autocast or `set_float32_matmul_precision` would choose.

    A saved graph cannot read the matmul precision, and so is subject to it.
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
        words = xor(words, part)
    return trim(words, dim)


def encode_record(x: Tensor, columns: Tensor, roles: Tensor, ties: Tensor, dim: int) -> Tensor:
    terms = torch.full([1], x.shape[1], device=x.device)
    return majority(xor(_encode_columns(x, columns, dim), roles), terms, ties, dim)


def encode_ngram(tokens: Tensor, columns: Tensor, n: int, dim: int) -> Tensor:
    check_tokens(tokens, columns)
    seed, starts = named(columns).seed, tokens.shape[1] + 1
    text = torch.constant_pad_nd(tokens, [0, n], -1)
    # A text shorter than n is one padded n-gram.
    first = torch.arange(starts, device=tokens.device) == 0
    counted = torch.logical_or(text[:, n - 1 :] >= 0, first).long()
    grams, digests = torch.zeros_like(seed), seed
    for place in range(n):
        token = text[:, place : place + starts]
        grams = xor(grams, table(seed, (token + 1) * n + place, dim))
        digests = golden(digests + token)
    digests = mix(digests) * counted
    key = join(torch.bitwise_and(digests, 0xFFFFFFFF).sum(1), shift_down(digests, 32).sum(1))
    ties = random_rows(key, dim)
    return majority(grams * counted.unsqueeze(-1), counted.sum(1, keepdim=True), ties, dim)


def record_margin(x: Tensor, columns: Tensor, roles: Tensor, ties: Tensor, dim: int) -> Tensor:
    votes = bits_of(xor(_encode_columns(x, columns, dim), roles), dim)
    excess = 2 * votes.sum(1, dtype=torch.int32) - x.shape[1]
    excess = torch.where(excess % 2 == 0, excess + 2 * bits_of(ties, dim).int() - 1, excess)
    return words_of(excess.abs() == 1)


def hashed_slopes(
    x: Tensor,
    columns: Tensor,
    roles: Tensor | None,
    words: Tensor,
    near: Tensor | None,
    grad: Tensor,
) -> Tensor:
    """The gradient in x [n, F], by central differences over half a cell."""
    dim, step = grad.shape[1], (named(columns).symbols <= 0) / 4
    here = _encode_columns(x, columns, dim)
    up, down = _encode_columns(x + step, columns, dim), _encode_columns(x - step, columns, dim)
    others, differs = xor(here, words.unsqueeze(1)), xor(up, down)
    if near is not None:
        differs = torch.bitwise_and(differs, near.unsqueeze(1))
    if roles is not None:
        differs = torch.bitwise_and(differs, torch.bitwise_not(xor(others, roles)))
    differences = unpack(xor(others, up), dim) * bits_of(differs, dim)
    return 4 * (differences * grad.unsqueeze(1)).sum(2).to(torch.float64)


def block_size(features: int) -> int:
    """The size to which a structured projection pads its input."""
    size = 256
    while size < features:
        size *= 2
    return size


def uniform(seed: Tensor, count: int) -> Tensor:
    """Doubles in [0, 1) that are the same on every device, and unrelated to the seed's signs."""
    keys = mix(torch.bitwise_not(seed) + golden(from_one(count, seed.device) - 1))
    return shift_down(keys, 11).to(torch.float64) / 9007199254740992.0


def _round_signs(seed: Tensor, index: int, count: int) -> Tensor:
    return unpack(table(seed, from_one(3, seed.device)[index] - 1, count), count)


def _butterflies(x: Tensor, size: int) -> Tensor:
    """The Walsh-Hadamard transform of the last axis. It adds in strides of 1, 2, 4 and so on."""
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
    """[n, F] -> [n, 1]: the factor that scales each row's largest magnitude to 1."""
    least = torch.full([1], -1000.0, dtype=torch.float64, device=x.device).exp2()
    return torch.maximum(x.detach().abs().amax(1, keepdim=True), least).reciprocal()


def _threshold(level: Tensor, norm: Tensor, ramp: bool) -> tuple[Tensor, Tensor]:
    """The packed signs and, with `ramp`, which levels are near enough to 0 to pass a gradient."""
    words = pack(level)
    return words, words_of(level.abs() <= (0.2 * norm).to(level.dtype)) if ramp else words[:, :0]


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
