"""Compiles for sm_80 what the Triton launchers would start, and a dense float16 product."""

import functools
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any
from unittest import mock

import torch
import triton
import triton.language as tl
from torch import Tensor
from triton.backends.compiler import GPUTarget

from benchmarks.gpu import listing
from benchmarks.gpu.calls import DIM, Call, Counted, Launch
from benchmarks.gpu.listing import HASH, Work
from hdtorch.backends.triton import common, run

_TYPES = {torch.int8: "*i8", torch.int32: "*i32", torch.int64: "*i64"}
_TYPES |= {torch.float16: "*fp16", torch.float32: "*fp32", torch.float64: "*fp64"}


def compiled(kernel: Any, args: Sequence[Any], fixed: dict[str, Any], target: GPUTarget) -> Any:
    """As a launch would: an argument of 1 is a constant, and multiples of 16 are marked."""
    constants = {name: value for name, value in fixed.items() if name != "num_warps"}
    signature, marks = {}, {}
    for place, (name, arg) in enumerate(zip(kernel.arg_names, args)):
        if not isinstance(arg, Tensor) and arg == 1:
            constants[name] = 1
        elif isinstance(arg, Tensor) or arg % 16 == 0:
            marks[(place,)] = [["tt.divisibility", 16]]
        signature[name] = (
            _TYPES[arg.dtype] if isinstance(arg, Tensor) else f"i{32 << (arg >= 2**31)}"
        )
    signature |= dict.fromkeys(constants, "constexpr")
    source = triton.compiler.ASTSource(kernel, signature, constants, marks)
    return triton.compile(source, target, {"num_warps": fixed.get("num_warps", 4)})


def launches_of(name: str, args: Sequence[Any]) -> list[Any]:
    """The calls of `common.start`, which are not carried out."""
    with mock.patch.object(common, "start") as start:
        run(name, *args)
    return start.call_args_list


def _label(kernel: Any) -> str:
    return kernel.fn.__module__.rpartition(".")[2] + kernel.fn.__name__.removesuffix("_kernel")


def _work(label: str, fixed: dict[str, Any]) -> Work:
    threads = 32 * fixed.get("num_warps", 4)
    if label == "fixed_point":
        return Work("addition", "IMMA", 128 / fixed["DIGITS"], (fixed["ROWS"], fixed["OUTPUTS"]))
    if label == "hamming":
        marker, each = ("POPC", 32) if fixed["ROWS"] == 1 else ("IMMA", 128)
        return Work("addition", marker, each, (fixed["ROWS"], fixed["KEYS"]))
    if label in ("linear", "accumulate") or "hadamard" in label:
        return Work("addition", "[FD]ADD", 1, (fixed["ROWS"] if label == "linear" else 1, 1))
    if label in ("encode_projection", "interval_profiles"):
        return Work("addition", "FFMA" if label == "encode_projection" else "DFMA|DMUL")
    if label in ("fixed_point_digits", "reciprocal_norms"):
        return Work("weight" if "digits" in label else "input", "F2I")
    if label == "count_windows":
        return Work("tap", "FFMA")
    if label == "resonate":
        return Work("component", "POPC", 32)
    if label == "topk":
        return Work("candidate", "LDG", 4 if fixed["is_aligned"] else 1)
    if label == "bundle":
        return Work("component", "BRA", 32 * fixed["HALVES"] * fixed["TERMS"] / threads)
    if label.startswith(("encode", "hashed")):
        return Work("hash", HASH)
    # The rest have no loop, and end in one jump to itself.
    scale = {"bind": 64, "transpose": 32}.get(label, 1)
    return Work("component", "BRA", scale * (fixed.get("BLOCK") or 32 * fixed["HALVES"]) / threads)


def _code(kernel: Any, args: Sequence[Any], fixed: dict[str, Any], folder: Path) -> listing.Code:
    built = compiled(kernel, args, fixed, GPUTarget("cuda", 80, 32))
    return _disassembled(built.asm["cubin"], folder)


@functools.cache
def _disassembled(cubin: bytes, folder: Path) -> listing.Code:
    (path := folder / "kernel.cubin").write_bytes(cubin)
    return next(iter(listing.disassemble(path).values()))


def count(calls: Sequence[Call], folder: Path) -> Iterator[Counted]:
    for call in calls:
        launches, nbytes = [], 0
        for (kernel, blocks, *args), fixed in launches_of(call.name, call.args):
            is_aligned = _label(kernel) == "topk" and args[2] % 16 == 0
            work = _work(_label(kernel), {**fixed, "is_aligned": is_aligned})
            rows = DIM if call.name == "accumulate" else call.rows
            cost = listing.cost(
                _code(kernel, args, fixed, folder), work, rows, max(call.outputs, 1)
            )
            launches.append(Launch(_label(kernel), blocks, cost, work.unit))
            nbytes += sum({id(t): t.nbytes for t in args if isinstance(t, Tensor)}.values())
        yield Counted(launches, max(nbytes, call.nbytes))


@triton.jit
def _dense_kernel(
    a: tl.tensor, b: tl.tensor, out: tl.tensor, depth: tl.tensor, WIDE: tl.constexpr
) -> None:
    i, j = tl.arange(0, 128)[:, None], tl.arange(0, WIDE)[None, :]
    total = tl.zeros((128, WIDE), tl.float32)
    for first in range(0, depth, 64):
        d = first + tl.arange(0, 64)
        total = tl.dot(
            tl.load(a + i * depth + d[None, :]), tl.load(b + j * depth + d[:, None]), total
        )
    tl.store(out + i * WIDE + j, total.to(tl.float16))


def dense(call: Call, folder: Path) -> Counted:
    """A plain tiled float16 product of the same shape. cuBLAS has more ways to fill a GPU."""
    rows, terms = (DIM, call.rows) if call.name == "accumulate" else (call.rows, DIM)
    wide = min(max(triton.next_power_of_2(call.outputs), 16), 128)
    half = torch.empty(0, dtype=torch.float16)
    code = _code(_dense_kernel, (half, half, half, DIM), {"WIDE": wide}, folder)
    work = Work("addition", "HMMA", 16 * 8 * 16 / 32, (128, wide))
    blocks = triton.cdiv(rows, 128) * triton.cdiv(call.outputs, wide)
    launch = Launch("dense", blocks, listing.cost(code, work, rows, call.outputs), work.unit)
    return Counted([launch], 2 * (rows * terms + call.outputs * (rows + terms)))
