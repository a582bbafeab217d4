import sys

import pytest

from hdtorch import backends
from tests.support import THOROUGH, run

reason = backends.unavailable("triton")
pytestmark = [pytest.mark.slow, pytest.mark.skipif(bool(reason), reason=reason)]
CHECKS = [sys.executable, "-m", "tests.backends.triton.checks"]


@pytest.mark.parametrize("part", "01")
def test_the_interpreter_equals_the_reference(part):
    run([*CHECKS, part], TRITON_INTERPRET="1", HDTORCH_BACKEND="triton")


@pytest.mark.parametrize(
    "target",
    ["cuda 75 32", "cuda 80 32", pytest.param("cuda 90 32", marks=THOROUGH), "hip gfx942 64"],
)
def test_every_operator_compiles(target, tmp_path):
    compiled = run([*CHECKS, *target.split()], TRITON_INTERPRET="0", TRITON_CACHE_DIR=str(tmp_path))
    assert compiled.stdout.split() == sorted(backends.OPERATORS)
