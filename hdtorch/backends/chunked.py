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
    first, results = args[0], out if name == "topk" else (out,)
    if name in ("hamming", "topk"):
        bits_a_row = 8 * args[1].numel()
    else:
        terms = first.shape[1] + 1 if name == "bundle" or name.startswith("encode") else 1
        bits_a_row = 64 * terms * (first if name == "unpack" else out).shape[-1]
    step = max(1, _BITS_AT_ONCE // max(1, bits_a_row))
    row_wise = {"bind": (0, 1), "encode_record": (0, 3)}.get(name, (0,))
    for start in range(0, len(first), step):
        rows = slice(start, start + step)
        parts = function(*(a[rows] if i in row_wise else a for i, a in enumerate(args)))
        for result, part in zip(results, parts if name == "topk" else (parts,)):
            result[rows] = part
    return out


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
