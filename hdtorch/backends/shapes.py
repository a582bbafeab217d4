"""For each operator, a function that checks its arguments and allocates its empty result.

They are the operators' fake kernels, and the reference and Triton back ends call them first.
csrc/checks.h makes the same checks in C++.
"""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from hdtorch._core.inputs import is_concrete
from hdtorch._core.limits import MAX_DIM, MAX_GRAM, require_memory
from hdtorch.backends.profiles import COEFFICIENTS

_MOST_STEPS = 1 << 48  # kMostSteps of csrc/resonator.h.
_REAL = (torch.float32, torch.float64)
_ROW_ARGUMENTS = {
    **dict.fromkeys(("bind", "linear", "accumulate", "resonate"), (0, 1)),
    **dict.fromkeys(("encode_record", "record_margin"), (0, 3)),
    "hashed_slopes": (0, 3, 4, 5),
    "transpose": (),
}


def row_arguments(name: str, args: Sequence[Any]) -> list[int]:
    """The positions of the arguments whose first axis is also that of the operator's result."""
    return [i for i in _ROW_ARGUMENTS.get(name, (0,)) if args[i] is not None]


def as_tuple(result: Tensor | tuple[Tensor, ...]) -> tuple[Tensor, ...]:
    return result if isinstance(result, tuple) else (result,)


def _check_count(count: int, name: str, most: int = MAX_DIM) -> None:
    if not 1 <= count <= most:
        raise ValueError(f"{name} must be between 1 and {most}, got {count}")


def _width(dim: int) -> int:
    _check_count(dim, "dim")
    return (dim + 63) // 64


def _check(
    t: Tensor, name: str, shape: tuple[int | None, ...], dtypes: tuple[torch.dtype, ...], by: Tensor
) -> None:
    """None in `shape` allows any size. `t` must be on the device of `by`."""
    if t.dim() != len(shape):
        raise ValueError(f"{name} must have {len(shape)} axes, got {t.dim()}")
    if t.dtype not in dtypes:
        raise ValueError(f"{name} must be {' or '.join(map(str, dtypes))}, got {t.dtype}")
    for axis, size in enumerate(shape):
        if size is not None and t.shape[axis] != size:
            raise ValueError(f"{name} must have size {size} on axis {axis}, got {t.shape[axis]}")
    if t.device != by.device:
        raise ValueError(f"{name} must be on the same device as the other arguments")


def _check_words(t: Tensor, name: str, rank: int, dim: int | None = None) -> None:
    if t.dtype != torch.int64:
        raise ValueError(f"{name} must be packed words of dtype int64")
    _check(t, name, (None,) * rank, (torch.int64,), t)
    if dim is None:
        if not 1 <= t.shape[-1] <= MAX_DIM // 64:
            raise ValueError(f"{name} must have between 1 and {MAX_DIM // 64} words a row")
    elif t.shape[-1] != _width(dim):
        raise ValueError(
            f"{name} must have {_width(dim)} words a row for dim {dim}, got {t.shape[-1]}"
        )
    elif t.is_cpu and is_concrete(t) and dim % 64 and (t[..., -1] >> dim % 64).any():
        raise ValueError(f"{name} has set bits past dim {dim}")


def _check_pair(a: Tensor, a_name: str, b: Tensor, b_name: str, rows: int | None = None) -> None:
    _check_words(a, a_name, 2)
    _check_words(b, b_name, 2)
    _check(b, b_name, (rows, a.shape[1]), (torch.int64,), a)


def _check_positions(x: Tensor) -> None:
    _check(x, "x", (None, None), (torch.float64,), x)
    if x.shape[1] < 1:
        raise ValueError("x must have at least one column")


def _empty(like: Tensor, shape: tuple[int, ...], dtype: torch.dtype = torch.int64) -> Tensor:
    if like.is_cpu and is_concrete(like):
        require_memory(math.prod(shape, start=float(dtype.itemsize)), "the result")
    return like.new_empty(shape, dtype=dtype)


def pack(x: Tensor) -> Tensor:
    _check(x, "x", (None, None), _REAL, x)
    return _empty(x, (x.shape[0], _width(x.shape[1])))


def unpack(words: Tensor, dim: int) -> Tensor:
    _check_words(words, "words", 2, dim)
    return _empty(words, (words.shape[0], dim), torch.float32)


def bind(a: Tensor, b: Tensor) -> Tensor:
    _check_pair(a, "a", b, "b", a.shape[0] if a.dim() else None)
    return _empty(a, a.shape)


def permute(words: Tensor, dim: int, shifts: int) -> Tensor:
    _check_words(words, "words", 2, dim)
    return _empty(words, words.shape)


def transpose(words: Tensor, dim: int) -> Tensor:
    _check_words(words, "words", 2, dim)
    return _empty(words, (dim, (words.shape[0] + 63) // 64))


def bundle(words: Tensor, dim: int) -> Tensor:
    _check_words(words, "words", 3, dim)
    return _empty(words, (words.shape[0], words.shape[2]))


def hamming(a: Tensor, b: Tensor) -> Tensor:
    _check_pair(a, "a", b, "b")
    return _empty(a, (a.shape[0], b.shape[0]), torch.int32)


def topk(queries: Tensor, keys: Tensor, k: int) -> tuple[Tensor, Tensor]:
    _check_pair(queries, "queries", keys, "keys")
    if not 0 <= k <= keys.shape[0]:
        raise ValueError(f"k must be between 0 and the number of keys, {keys.shape[0]}, got {k}")
    shape = (queries.shape[0], k)
    return _empty(keys, shape, torch.int32), _empty(keys, shape)


def linear(words: Tensor, weight: Tensor) -> Tensor:
    _check(weight, "weight", (None, None, None), _REAL, words)
    _check_words(words, "words", 3, weight.shape[2])
    _check(weight, "weight", (words.shape[0], None, None), _REAL, words)
    return _empty(words, (words.shape[0], words.shape[1], weight.shape[1]), weight.dtype)


def accumulate(words: Tensor, weights: Tensor, dim: int) -> Tensor:
    _check_words(words, "words", 3, dim)
    _check(weights, "weights", (words.shape[0], words.shape[1], None), _REAL, words)
    return _empty(words, (words.shape[0], weights.shape[2], dim), weights.dtype)


def encode_product(x: Tensor, columns: Tensor, dim: int) -> Tensor:
    _check_positions(x)
    _check(columns, "columns", (x.shape[1], 3), (torch.int64,), x)
    return _empty(x, (x.shape[0], _width(dim)))


def encode_record(x: Tensor, columns: Tensor, roles: Tensor, ties: Tensor, dim: int) -> Tensor:
    _check_positions(x)
    _check(columns, "columns", (1, 3), (torch.int64,), x)
    for words, name, rows in ((roles, "roles", x.shape[1]), (ties, "ties", x.shape[0])):
        _check_words(words, name, 2, dim)
        _check(words, name, (rows, None), (torch.int64,), x)
    return _empty(x, (x.shape[0], _width(dim)))


record_margin = encode_record


def encode_ngram(tokens: Tensor, columns: Tensor, n: int, dim: int) -> Tensor:
    _check(tokens, "tokens", (None, None), (torch.int64,), tokens)
    _check(columns, "columns", (1, 3), (torch.int64,), tokens)
    _check_count(n, "n", MAX_GRAM)
    return _empty(tokens, (tokens.shape[0], _width(dim)))


def sign(x: Tensor) -> Tensor:
    _check(x, "x", (None, None), _REAL, x)
    return _empty(x, x.shape, x.dtype)


def hashed_slopes(
    x: Tensor,
    columns: Tensor,
    roles: Tensor | None,
    words: Tensor,
    near: Tensor | None,
    grad: Tensor,
) -> Tensor:
    _check_positions(x)
    rows, fields = x.shape
    _check(grad, "grad", (rows, None), _REAL, x)
    _check(columns, "columns", (fields if roles is None else 1, 3), (torch.int64,), x)
    for t, name, count in ((roles, "roles", fields), (words, "words", rows), (near, "near", rows)):
        if t is not None:
            _check_words(t, name, 2, grad.shape[1])
            _check(t, name, (count, None), (torch.int64,), x)
    return _empty(x, x.shape, torch.float64)


def _check_structured(x: Tensor, seed: Tensor, features: int, dim: int) -> None:
    _check_count(dim, "dim")
    _check_count(features, "features")
    _check(seed, "seed", (), (torch.int64,), x)


def hadamard(x: Tensor, seed: Tensor, dim: int) -> Tensor:
    _check(x, "x", (None, None), _REAL, x)
    _check_structured(x, seed, x.shape[1], dim)
    return _empty(x, (x.shape[0], dim), x.dtype)


def hadamard_adjoint(y: Tensor, seed: Tensor, features: int) -> Tensor:
    _check(y, "y", (None, None), _REAL, y)
    _check_structured(y, seed, features, y.shape[1])
    return _empty(y, (y.shape[0], features), y.dtype)


def _thresholded(x: Tensor, dim: int, ramp: bool) -> tuple[Tensor, Tensor]:
    rows, width = x.shape[0], _width(dim)
    return _empty(x, (rows, width)), _empty(x, (rows, width if ramp else 0))


def encode_hadamard(
    x: Tensor, seed: Tensor, waves: Tensor | None, dim: int, ramp: bool
) -> tuple[Tensor, Tensor]:
    _check_positions(x)
    _check_structured(x, seed, x.shape[1], dim)
    if waves is not None:
        _check(waves, "waves", (2, dim), (torch.float64,), x)
    return _thresholded(x, dim, ramp)


def encode_projection(
    x: Tensor, weight: Tensor, phases: Tensor | None, ramp: bool
) -> tuple[Tensor, Tensor]:
    _check_positions(x)
    _check(weight, "weight", (None, x.shape[1]), _REAL, x)
    if phases is not None:
        _check(phases, "phases", (weight.shape[0],), (weight.dtype,), x)
    return _thresholded(x, weight.shape[0], ramp)


def interval_profiles(geometry: Tensor, bipolar: bool) -> Tensor:
    _check(geometry, "geometry", (None, 4), (torch.float64,), geometry)
    return _empty(geometry, (geometry.shape[0], 2, COEFFICIENTS), torch.float64)


def reciprocal_norms(x: Tensor, geometry: Tensor, profiles: Tensor) -> tuple[Tensor, Tensor]:
    _check_positions(x)
    _check(geometry, "geometry", (x.shape[1], 4), (torch.float64,), x)
    _check(profiles, "profiles", (x.shape[1], 2, COEFFICIENTS), (torch.float64,), x)
    return _empty(x, x.shape[:1], torch.float64), _empty(x, (*x.shape, 2), torch.float64)


def count_windows(
    x: Tensor,
    taps: Tensor,
    weights: Tensor,
    thresholds: Tensor,
    masks: Tensor,
    codes: Tensor,
    affine: Tensor,
    positions: int,
) -> Tensor:
    _check(x, "x", (None, None), (torch.float32,), x)
    _check_count(positions, "positions", min(x.shape[1], MAX_DIM))
    _check(taps, "taps", (None, None), (torch.int64,), x)
    _check(weights, "weights", tuple(taps.shape), (torch.float32,), x)
    _check(thresholds, "thresholds", (len(taps), None), (torch.float32,), x)
    _check(affine, "affine", (2, None), (torch.float32,), x)
    _check_words(codes, "codes", 3, positions)
    _check_words(masks, "masks", 2, positions)
    _check(codes, "codes", (len(masks), None, None), (torch.int64,), x)
    _check(masks, "masks", (None, None), (torch.int64,), x)
    each, dim = thresholds.shape[1] * codes.shape[1], affine.shape[1]
    if not (len(masks) and taps.numel() and 1 <= each <= MAX_DIM and len(taps) == -(-dim // each)):
        raise ValueError(
            "affine must have a column for each component, with some for the last filter"
        )
    return _empty(x, (x.shape[0], dim), torch.float32)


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
    for t, name, rank in ((words, "words", 2), (estimates, "estimates", 3), (keys, "keys", 2)):
        _check_words(t, name, rank, dim)
    _check(estimates, "estimates", (words.shape[0], None, None), (torch.int64,), words)
    _check(keys, "keys", (None, None), (torch.int64,), words)
    _check(books, "books", (estimates.shape[1], 4), (torch.int64,), words)
    if not (len(books) and len(keys) < 1 << 31):
        raise ValueError("there must be a book, and fewer than 2^31 keys")
    if not (0 <= start <= _MOST_STEPS and 1 <= steps <= _MOST_STEPS):
        raise ValueError(f"start must be from 0, and steps from 1, to {_MOST_STEPS}")
    if not 0 <= limit <= dim:
        raise ValueError(f"limit must be between 0 and dim, got {limit}")
    return _empty(words, estimates.shape), _empty(words, estimates.shape[:2])
