"""Builds the CUDA kernels for sm_80, with their launching code and a runtime that only notes."""

import re
import subprocess
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from benchmarks.gpu import listing
from benchmarks.gpu.calls import DIM, Call, Counted, Launch
from benchmarks.gpu.listing import HASH, Work
from tests.native.harness import HERE, ROOT, sizes

_WORK = {
    "pack": Work("component", "VOTE", 0.5),
    "unpack": Work("component", "STG"),
    "sign": Work("component", "STG"),
    "bind": Work("component", "STG", 64),
    "permute": Work("component", "STG", 64),
    "transpose": Work("component", "STG", 64),
    "bundle": Work("component", "LDG", 32),
    "narrow_bundle": Work("component", "POPC", 32),
    "pairs": Work("addition", "POPC", 32),
    "tiles": Work("addition", "BMMA", 16 * 8 * 256 / 32 / 2, (32, 64)),
    "merge": Work("candidate", "ATOMS"),
    "digits": Work("weight", "F2I"),
    "add_parts": Work("part", "LDG"),
    "product": Work("hash", HASH),
    "record": Work("hash", HASH),
    "ngram": Work("hash", HASH),
    "slopes": Work("hash", HASH),
    "hadamard": Work("addition", "FADD"),
    "adjoint": Work("addition", "FADD"),
    "encode": Work("addition", "FADD"),
    "scale": Work("input", "STG"),
    "dense": Work("addition", "FFMA"),
    "profile": Work("addition", "DFMA"),
    "norms": Work("input", "F2I"),
    "windows": Work("tap", "FFMA"),
    "resonator": Work("component", "POPC", 32),
}


def _work(kernel: str) -> Work:
    name, digits = kernel.partition("<")[0], 8 if "double" in kernel else 4
    numbers = [int(n) for n in re.findall(r"\d+", kernel)]
    if name == "fixed_point":
        return Work("addition", "IMMA", 16 * 8 * 32 / 32 / digits, (32, numbers[0] * 8 // digits))
    if name in ("linear", "accumulate", "few_rows"):
        tile = (numbers[0], numbers[1]) if name == "linear" else (1, numbers[0])
        return Work("addition", "[FD]FMA", 1, tile)
    return _WORK[name]


def _short(symbol: str) -> str:
    found = re.search(r"(\w+)_kernel(<[^(]*(?:\(anonymous namespace\)[^(]*)?>)?\(", symbol)
    return (
        ""
        if not found
        else found[1] + re.sub(r"[\w:]*\(anonymous namespace\)::", "", found[2] or "")
    )


def _build(folder: Path) -> Path:
    flags = ["-std=c++17", "-O3", "-arch=sm_80", "-w", f"-I{ROOT / 'csrc'}", f"-I{HERE}"]

    def compiled(source: Path) -> Path:
        target = folder / f"{source.stem}.o"
        command = ["nvcc", *flags, '-DHD_EMULATOR="recorder.cuh"', "-x", "cu", "-c", source]
        subprocess.run([*command, "-o", target], check=True)
        return target

    with ThreadPoolExecutor(2) as pool:
        objects = list(pool.map(compiled, [*ROOT.glob("csrc/cuda/*.cu"), HERE / "runner.cpp"]))
    link = ["nvcc", "-arch=sm_80", "-Xcompiler=-no-pie", *objects, "-o", folder / "recorder"]
    subprocess.run(link, check=True)
    return folder / "recorder"


def _message(call: Call) -> str:
    """The kernels never run, so a byte stands for each array."""
    given = [int(arg is not None) for arg in call.args if not isinstance(arg, int)]
    words = [call.name, *sizes(call.name, call.args), "|", *given, "|", *[1] * len(call.results)]
    return " ".join(map(str, words)) + "\n" + "." * sum(given)


def count(calls: Sequence[Call], folder: Path) -> Iterator[Counted]:
    program = _build(folder)
    symbols = subprocess.check_output(["nm", "-C", "--defined-only", program], text=True)
    names = {int(line.split()[0], 16): _short(line) for line in symbols.splitlines()}
    mangled = listing.disassemble(program)
    plain = subprocess.check_output(["c++filt"], input="\n".join(mangled), text=True)
    code = dict(zip(map(_short, plain.splitlines()), mangled.values()))
    script = "".join(map(_message, calls)).encode()
    done = subprocess.run([program, "tensor"], input=script, capture_output=True, check=True)
    records = re.findall(r"((?:launch .*\n)*)scratch (\d+)", done.stderr.decode())
    for call, (lines, scratch) in zip(calls, records, strict=True):
        launches = []
        for address, blocks in re.findall(r"launch (\S+) (\d+)", lines):
            work = _work(kernel := names[int(address, 16)])
            rows = DIM if call.name == "accumulate" else call.rows
            cost = listing.cost(code[kernel], work, rows, max(call.outputs, 1))
            launches.append(Launch(kernel, int(blocks), cost, work.unit))
        yield Counted(launches, call.nbytes + 2 * int(scratch))
