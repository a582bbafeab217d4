"""The CPU kernels under sanitizers, and on CPUs that this machine is not."""

import itertools
import platform
import re
import sys

import pytest

from hdtorch import backends
from tests.native.harness import CPU_SOURCES, SANITIZE, build, check, need
from tests.support import ROOT, cases, run

pytestmark = pytest.mark.slow
x86 = pytest.mark.skipif(platform.machine() != "x86_64", reason="this is not an x86 machine")
SHAPES = [
    (1, 3, 5),
    (63, 1, 2),
    (64, 0, 5),
    (65, 70, 5),
    (130, 1100, 2),
    (5000, 70, 17),
    (17_000, 9, 5),
]


def awkward():
    return itertools.chain.from_iterable(cases(*shape) for shape in SHAPES)


def test_no_kernel_reads_out_of_bounds_or_meets_undefined_behaviour(tmp_path):
    runner = build(tmp_path, CPU_SOURCES, SANITIZE)
    for name in backends.native.CPU_BACKENDS:
        if not backends.unavailable(name):
            assert f"kernels {name}" in check([runner, name], awkward())


def test_neon_equals_the_reference(tmp_path):
    need("qemu-aarch64")
    runner = build(tmp_path, CPU_SOURCES, ["-O2", "-static"], "aarch64-linux-gnu-g++")
    assert "kernels neon" in check(["qemu-aarch64", runner, "best"], awkward())
    assert "kernels scalar" in check(["qemu-aarch64", runner, "scalar"], cases(65, 70))


@x86
def test_the_popcount_variant_with_missing_instructions_replaced(tmp_path):
    """So it is checked on machines that lack VPOPCNTDQ, or AVX-512 altogether."""
    original = ROOT / "csrc/cpu/avx512_popcount.cpp"
    call, source = "return Bits(_mm512_popcnt_epi32(__m512i(x)));", original.read_text()
    assert call in source
    loop = "for (int i = 0; i < 16; ++i) x[i] = __builtin_popcount(x[i]); return x;"
    source = source.replace(call, loop).replace("avx512vpopcntdq,", "")
    if backends.unavailable("avx512"):
        source = source.replace("<immintrin.h>", '"avx512_by_loops.h"')
        source = re.sub(r"HD_TARGET_BEGIN\([^)]*\)", 'HD_TARGET_BEGIN("sse2")', source)
    (tmp_path / "variant.cpp").write_text(source)
    sources = [tmp_path / "variant.cpp" if path == original else path for path in CPU_SOURCES]
    flags = ["-O1", f"-I{original.parent}", "-DHD_EXTRA_KERNELS=kAvx512Popcount"]
    check([build(tmp_path, sources, flags), "extra"], awkward())


@pytest.mark.thorough
@pytest.mark.skipif(bool(backends.unavailable("avx512")), reason="this CPU lacks AVX-512")
def test_avx512_without_a_popcount_even_where_the_cpu_has_one(tmp_path):
    runner = build(tmp_path, CPU_SOURCES, ["-O2", "-DHD_EXTRA_KERNELS=kAvx512"])
    check([runner, "extra"], awkward())


@x86
@pytest.mark.parametrize("cpu, expected", [("Nehalem", "scalar"), ("Haswell", "avx2")])
def test_the_library_picks_a_path_that_an_older_cpu_can_run(cpu, expected):
    need("qemu-x86_64")
    code = """
import hdtorch as hd
from hdtorch.backends import chunked
import torch
a = hd.IntervalEncoder(0, 1, 0.3, 5000).packed(torch.rand(20))
assert torch.equal(hd.packed.hamming(a, a), chunked.run("hamming", a, a))
sums = hd.packed.accumulate(a, torch.ones(20), 5000)
assert torch.equal(hd.packed.bundle(a, 5000), hd.packed.pack(sums))
print(hd.packed.backend())
"""
    done = run(
        ["qemu-x86_64", "-cpu", cpu, sys.executable, "-c", code],
        HDTORCH_BACKEND="",
        OMP_NUM_THREADS="1",
        OPENBLAS_CORETYPE=cpu,  # NumPy would obey one that was set for the host.
    )
    assert done.stdout.strip() == expected
