"""The calls that are counted, on `meta` tensors, and what is found for each."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor

from hdtorch.backends import shapes

DIM, ROWS, OUTPUTS = 10_240, (1, 256, 4096), (1, 26, 1000)
FIELDS, FEATURES = 4, 617  # Of the hashed encoders, and of the projections.


class Call(NamedTuple):
    name: str
    args: tuple[Any, ...]
    rows: int
    outputs: int = 0  # Or keys. Of the operators that have them.

    @property
    def results(self) -> tuple[Tensor, ...]:
        out = getattr(shapes, self.name)(*self.args)
        return out if isinstance(out, tuple) else (out,)

    @property
    def nbytes(self) -> int:
        return sum(t.nbytes for t in (*self.args, *self.results) if isinstance(t, Tensor))

    @property
    def label(self) -> str:
        if self.name == "accumulate" and len(self.args[0]) > 1:
            return "accumulate, 9 terms a row"
        is_double = self.name in ("linear", "accumulate") and self.args[1].itemsize == 8
        return self.name + ", float64" * is_double


class Launch(NamedTuple):
    kernel: str
    blocks: int
    cost: float  # Instructions for each useful operation.
    unit: str


class Counted(NamedTuple):
    launches: list[Launch]
    nbytes: int  # Arguments and results once, and working memory twice.


def _empty(*shape: int, dtype: torch.dtype = torch.int64) -> Tensor:
    return torch.empty(shape, dtype=dtype, device="meta")


def products() -> Iterator[Call]:
    """Those that a dense matrix product could stand in for."""
    for name, dtype in [
        *((n, d) for n in ("linear", "accumulate") for d in (torch.float32, torch.float64)),
        *((n, torch.int64) for n in ("hamming", "topk")),
    ]:
        for n in ROWS:
            for k in OUTPUTS:
                words, keys = _empty(1, n, DIM // 64), _empty(k, DIM // 64)
                args = {
                    "linear": (words, _empty(1, k, DIM, dtype=dtype)),
                    "accumulate": (words, _empty(1, n, k, dtype=dtype), DIM),
                    "hamming": (words[0], keys),
                    "topk": (words[0], keys, min(k, 10)),
                }
                yield Call(name, args[name], n, k)


def others() -> Iterator[Call]:
    for n in ROWS:
        words, floats = _empty(n, DIM // 64), _empty(n, DIM, dtype=torch.float32)
        x, wide = (_empty(n, count, dtype=torch.float64) for count in (FIELDS, FEATURES))
        column, seed, geometry = _empty(1, 3), _empty(), x.new_empty(FIELDS, 4)
        record = wide, column, _empty(FEATURES, DIM // 64), words, DIM
        # Signals of 300 steps, and three codebooks of 463.
        taps, keys = _empty(DIM // 8, 6), _empty(3 * 463, DIM // 64)
        bank = taps, taps.float(), floats.new_empty(DIM // 8, 8), _empty(64, 5), _empty(64, 1, 5)
        arguments = {
            "pack": (floats,),
            "unpack": (words, DIM),
            "sign": (floats,),
            "bind": (words, words),
            "permute": (words, DIM, 5),
            "transpose": (words, DIM),
            "bundle": (words[None], DIM),
            "accumulate": (_empty(n, 9, DIM // 64), floats.new_empty(n, 9, 1), DIM),
            "encode_product": (x, _empty(FIELDS, 3), DIM),
            "hashed_slopes": (x, _empty(FIELDS, 3), None, words, None, floats),
            "encode_record": record,
            "record_margin": record,
            "encode_ngram": (_empty(n, 150), column, 3, DIM),
            "hadamard": (wide.float(), seed, DIM),
            "hadamard_adjoint": (floats, seed, FEATURES),
            "encode_hadamard": (wide, seed, None, DIM, True),
            "encode_projection": (wide, floats.new_empty(DIM, FEATURES), None, True),
            "interval_profiles": (geometry, True),
            "reciprocal_norms": (x, geometry, x.new_empty(FIELDS, 2, 515)),
            "count_windows": (floats.new_empty(n, 308), *bank, floats.new_empty(2, DIM), 300),
            "resonate": (words, _empty(n, 3, DIM // 64), keys, _empty(3, 4), DIM, 0, 100, 0),
        }
        yield from (Call(name, args, n) for name, args in arguments.items())
