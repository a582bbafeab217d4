"""The reference operators as a back end: checked, and run on a few rows at a time."""

from typing import Any

import torch
from torch import Tensor

from hdtorch.backends import reference, shapes

_BITS_AT_ONCE = 1 << 23


def run(name: str, *args: Any) -> Any:
    """Runs the operator `name`."""
    out = getattr(shapes, name)(*args)
    function = getattr(reference, name)
    if name == "transpose":
        return out.copy_(function(*args))
    if name in ("linear", "accumulate"):
        return _run_product(name, out, *args)
    results = out if isinstance(out, tuple) else (out,)
    step = max(1, _BITS_AT_ONCE // max(1, _bits_a_row(name, args, results[0])))
    args = tuple(a.detach() if isinstance(a, Tensor) else a for a in args)
    row_wise = [i for i in shapes.row_arguments(name) if args[i] is not None]
    for start in range(0, len(args[0]), step):
        rows = slice(start, start + step)
        parts = function(*(a[rows] if i in row_wise else a for i, a in enumerate(args)))
        for result, part in zip(results, parts if isinstance(out, tuple) else (parts,)):
            result[rows] = part
    return out


def _bits_a_row(name: str, args: tuple[Any, ...], result: Tensor) -> int:
    """About how many numbers the reference holds for each row."""
    if name == "reciprocal_norms":
        return 16 * args[0].shape[1]
    if name == "count_windows":
        return args[3].numel() * args[-1]
    if name == "resonate":
        return 64 * args[2].shape[1] + args[2].numel()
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
    step = max(1, _BITS_AT_ONCE // (64 * words.shape[2] * max(1, len(words))))
    out.zero_()
    with torch.no_grad():
        for start in range(0, words.shape[1], step):
            rows = slice(start, start + step)
            if name == "linear":
                out[:, rows] = reference.linear(words[:, rows], real)
            else:
                out += reference.accumulate(words[:, rows], real[:, rows], *dim)
    return out
