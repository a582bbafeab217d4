"""The reference operators as a back end: checked, and run on a few rows at a time."""

from typing import Any

import torch
from torch import Tensor

from hdtorch.backends import reference, shapes

_NUMBERS_AT_ONCE = 1 << 23  # A judgement: it keeps an int64 temporary to 64 MiB.


def run(name: str, *args: Any) -> Any:
    """Runs the operator `name`."""
    out = getattr(shapes, name)(*args)
    function = getattr(reference, name)
    if name == "transpose":
        return out.copy_(function(*args))
    if name in ("linear", "accumulate"):
        return _run_product(name, out, *args)
    results = shapes.as_tuple(out)
    step = max(1, _NUMBERS_AT_ONCE // max(1, _numbers_per_row(name, args, results[0])))
    args = tuple(a.detach() if isinstance(a, Tensor) else a for a in args)
    row_wise = shapes.row_arguments(name, args)
    for start in range(0, len(args[0]), step):
        rows = slice(start, start + step)
        parts = function(*(a[rows] if i in row_wise else a for i, a in enumerate(args)))
        for result, part in zip(results, shapes.as_tuple(parts)):
            result[rows] = part
    return out


def _numbers_per_row(name: str, args: tuple[Any, ...], result: Tensor) -> int:
    """About how many numbers the reference holds for each row."""
    if name == "reciprocal_norms":
        return 16 * args[0].shape[1]
    if name == "count_windows":
        _, _, _, thresholds, *_, positions = args
        return thresholds.numel() * positions
    if name == "resonate":
        _, _, keys, *_ = args
        return 64 * keys.shape[1] + keys.numel()
    given, made = args[0].shape[1], result.shape[1]
    if name in ("hamming", "topk"):
        return 8 * args[1].numel()
    if name == "hashed_slopes":
        return given * args[-1].shape[1]
    made *= 1 if result.is_floating_point() else 64
    if name in ("bundle", "encode_product", "encode_record", "encode_ngram", "record_margin"):
        return (given + 1) * made
    return max(given, made, 256)


def _run_product(name: str, out: Tensor, words: Tensor, real: Tensor, *dim: int) -> Tensor:
    step = max(1, _NUMBERS_AT_ONCE // (64 * words.shape[2] * max(1, len(words))))
    out.zero_()
    with torch.no_grad():
        for start in range(0, words.shape[1], step):
            rows = slice(start, start + step)
            if name == "linear":
                out[:, rows] = reference.linear(words[:, rows], real)
            else:
                out += reference.accumulate(words[:, rows], real[:, rows], *dim)
    return out
