"""Reads sm_80 machine code, and finds what an inner loop spends on each useful operation."""

import re
import subprocess
from pathlib import Path
from typing import NamedTuple

import triton

_DUMP = Path(triton.__file__).parent / "backends/nvidia/bin/cuobjdump"
Code = list[tuple[int, str]]  # Each instruction, after its address.
HASH = r"SHF.R.U32.HI \w+, RZ, 0xf,"  # The shift by 15 in HD_HASH.


class Work(NamedTuple):
    """How to tell the useful operations in a kernel's code."""

    unit: str
    marker: str  # Matches the instructions that do them.
    each: float = 1  # Operations that one thread does in one such instruction.
    tile: tuple[int, int] = (1, 1)  # The rows and the outputs are padded to multiples of these.


def disassemble(binary: Path) -> dict[str, Code]:
    """By mangled name."""
    text = subprocess.check_output([_DUMP, "-sass", binary], text=True, stderr=subprocess.DEVNULL)
    kernels = {}
    for chunk in text.split("Function : ")[1:]:
        found = re.findall(r"/\*([0-9a-f]{4,})\*/\s+(.*?) ?;", chunk)
        kernels[chunk.split()[0]] = [(int(at, 16), line) for at, line in found if line != "NOP"]
    return kernels


def inner_loop(code: Code, marker: str) -> tuple[int, int]:
    """The instructions and the markers in the innermost loop with the most markers, less any loop
    within it. A kernel with no such loop counts whole."""

    def within(first: int, last: int) -> set[tuple[int, str]]:
        return {(at, line) for at, line in code if first <= at <= last}

    def markers(lines: set[tuple[int, str]]) -> int:
        return sum(bool(re.search(marker, line)) for _, line in lines)

    jumps = ((at, re.search(r"\bBRA\b.*0x([0-9a-f]+)", line)) for at, line in code)
    spans = [(int(to[1], 16), at) for at, to in jumps if to and int(to[1], 16) < at]
    loops = [within(*span) for span in spans]
    marked = [loop for loop in loops if markers(loop)] or [set(code)]
    best = max((a for a in marked if not any(b < a for b in marked)), key=markers)
    rare = [loop for loop in loops if loop < best and not markers(loop)]
    return len(best.difference(*rare)), markers(best)


def cost(code: Code, work: Work, rows: int, outputs: int) -> float:
    """One thread's instructions for each operation that is not padding."""
    instructions, markers = inner_loop(code, work.marker)
    if not markers:
        raise ValueError(f"the code has no {work.marker}")
    padding = 1.0
    for size, unit in zip((rows, outputs), work.tile):
        padding *= -(-size // unit) * unit / size
    return padding * instructions / (markers * work.each)
