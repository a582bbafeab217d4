"""Builds runner.cpp, and holds what it computes against the reference."""

import shutil
import subprocess
from pathlib import Path

import pytest
import torch

from hdtorch.backends import chunked
from tests.support import ROOT, assert_agree, run

HERE = Path(__file__).parent
CPU_SOURCES = sorted(ROOT.glob("csrc/cpu/*.cpp"))
SANITIZE = ["-O1", "-g1", "-fsanitize=address,undefined", "-fno-sanitize-recover=all"]


def need(*tools):
    for tool in tools:
        if not shutil.which(tool):
            pytest.skip(f"{tool} is not installed")


def build(folder, sources, flags, compiler="g++"):
    need(compiler)
    program = folder / "runner"
    common = ["-std=c++17", "-pthread", "-Wno-psabi", f"-I{ROOT / 'csrc'}", f"-I{HERE}"]
    run([compiler, *common, *flags, "-x", "c++", HERE / "runner.cpp", *sources, "-o", program])
    return program


def sizes(name, args):
    """The integer arguments of the Device method."""
    first, second = args[0].shape, getattr(args[1], "shape", None) if len(args) > 1 else None
    if name in ("pack", "sign"):
        return [*first, args[0].itemsize]
    if name == "hadamard":
        return [*first, args[2], args[0].itemsize]
    if name == "hadamard_adjoint":
        return [first[0], args[2], first[1], args[0].itemsize]
    if name == "encode_projection":
        return [*first, second[0], args[1].itemsize]
    if name == "hashed_slopes":
        return [*first, args[5].shape[1], args[5].itemsize]
    if name == "interval_profiles":
        return [first[0], int(args[1])]
    if name == "reciprocal_norms":
        return first
    if name == "count_windows":
        bank = *second, args[3].shape[1], *args[5].shape[:2], args[6].shape[1]
        return [*first, args[7], *bank]
    if name == "resonate":
        return [*second[:2], len(args[2]), *args[4:]]
    if name == "bind":
        return [args[0].stride(0), args[1].stride(0), *first]
    if name == "permute":
        return [first[0], args[1], args[2] % args[1]]
    if name in ("hamming", "topk"):
        return [first[0], *second, *args[2:]]
    if name == "linear":
        return [*first[:2], second[2], second[1], args[1].itemsize]
    if name == "accumulate":
        return [*first[:2], args[2], second[2], args[1].itemsize]
    leading = first if name.startswith(("encode", "record")) else first[:-1]
    return [*leading, *(arg for arg in args if type(arg) is int)]


def message(name, args, outputs):
    tensors = [torch.empty(0) if a is None else a for a in args if not isinstance(a, int)]
    inputs = [
        (t[:1] if name == "bind" and t.stride(0) == 0 else t).numpy().tobytes() for t in tensors
    ]
    words = [name, *sizes(name, args), "|", *map(len, inputs), "|", *(t.nbytes for t in outputs)]
    return " ".join(map(str, words)).encode() + b"\n" + b"".join(inputs)


def execute(command, data):
    return subprocess.run(list(map(str, command)), input=data, capture_output=True)


def check(command, cases):
    """Returns what the runner printed about itself."""
    solved = [(name, args, chunked.run(name, *args)) for name, args in cases]
    solved = [(name, args, out if isinstance(out, tuple) else (out,)) for name, args, out in solved]
    solved = [case for case in solved if case[2][0].numel()]
    done = execute(command, b"".join(message(*case) for case in solved))
    assert done.returncode == 0, done.stderr.decode()[-5000:]
    results, at = bytearray(done.stdout), 0
    for name, _, outputs in solved:
        for expected in (output for output in outputs if output.numel()):
            actual = torch.frombuffer(results[at : at + expected.nbytes], dtype=expected.dtype)
            assert_agree(actual.reshape(expected.shape), expected, name)
            at += expected.nbytes
    assert at == len(results) > 0
    return done.stderr.decode()
