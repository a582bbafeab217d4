"""The CUDA kernels' own source on an emulator, and through nvcc."""

import itertools
import re

import pytest
import torch

from hdtorch.backends import shapes
from tests.native.harness import SANITIZE, build, check, execute, message, need
from tests.support import ROOT, cases, check_fixed_point, large_products, projections, run, words

pytestmark = pytest.mark.slow
SOURCES = sorted(ROOT.glob("csrc/cuda/*.cu"))
emulated = pytest.mark.xdist_group("emulator")  # So that only one worker builds it.


@pytest.fixture(scope="module")
def emulator(tmp_path_factory):
    flags = [*SANITIZE, '-DHD_EMULATOR="emulator.h"', "-fno-strict-aliasing"]
    return build(tmp_path_factory.mktemp("emulator"), SOURCES, flags)


@emulated
def test_emulated_kernels_equal_the_reference(emulator):
    sizes = [(1, 1, 2), (63, 0, 5), (64, 3, 5), (65, 70, 5), (1100, 5, 33)]
    every = itertools.chain.from_iterable(cases(*size, outputs=(1, 5)) for size in sizes)
    long = [case for case in cases(40, 2, 530, ()) if case[0] == "bundle" or "encode" in case[0]]
    many = [
        ("topk", (words(40, 64), words(700, 64), 10)),
        ("topk", (words(1, 9), words(7000, 9), 300)),
        ("encode_product", (torch.randn(8195, 1).double(), torch.tensor([[5, 0, 0]]), 40)),
        ("accumulate", (words(1, 600, 40), torch.randn(1, 600, 2), 40)),
    ]
    wide = projections(70, 2, 5000)  # Too wide for shared memory.
    rest = [*long, *many, *wide, *large_products()]
    assert "multiplied" not in check([emulator, "plain"], [*every, *rest])


@emulated
@pytest.mark.parametrize("hardware", ["bytes", "bits"])
def test_the_emulated_tensor_cores_equal_the_reference(emulator, hardware):
    for name in ("hamming", "topk") if hardware == "bits" else ("hamming", "linear", "accumulate"):
        some = [case for case in [*large_products(), *cases(200, 35)] if case[0] == name]
        assert f"multiplied {hardware}" in check([emulator, hardware], some)


@emulated
def test_fixed_point_is_as_precise_as_floating_point_and_passes_nan_on(emulator):
    def run_linear(*args):
        out = shapes.linear(*args)
        done = execute([emulator, "bytes"], message("linear", args, [out]))
        assert b"multiplied bytes" in done.stderr
        return torch.frombuffer(bytearray(done.stdout), dtype=out.dtype).view_as(out)

    check_fixed_point(run_linear)


@emulated
def test_bad_values_assert_on_the_device(emulator):
    column = torch.tensor([[1, 0, 5]])
    for name, args, cause in [
        ("pack", (torch.tensor([[torch.nan]]),), "NaN"),
        ("encode_product", (torch.tensor([[5.0]]).double(), column, 64), "unknown symbol"),
        ("encode_ngram", (torch.tensor([[0, -1, 0]]), column, 2, 64), "after padding"),
    ]:
        done = execute([emulator, "plain"], message(name, args, [getattr(shapes, name)(*args)]))
        assert done.returncode != 0 and cause in done.stderr.decode()


@pytest.mark.parametrize("architecture", [75, 80, 90, 120])
def test_ptxas_spills_no_register(architecture, tmp_path):
    need("nvcc")
    if f"sm_{architecture}" not in run(["nvcc", "--list-gpu-code"]).stdout:
        pytest.skip(f"this nvcc does not know sm_{architecture}")
    flags = ["-std=c++17", "-O3", f"-arch=sm_{architecture}", "-Xptxas=-v", "-cubin", "--keep"]
    report = run(["nvcc", *flags, *SOURCES], cwd=tmp_path).stderr
    spills = re.findall(r"(\d+) bytes spill stores, (\d+) bytes spill loads", report)
    assert len(spills) >= 20 and set(spills) == {("0", "0")}
    assert ("and.popc" in (tmp_path / "hamming.ptx").read_text()) == (80 <= architecture <= 90)
    assert "s32.s8.s8.s32" in (tmp_path / "fixed_point.ptx").read_text()
