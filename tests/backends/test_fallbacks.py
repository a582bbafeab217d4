"""Each step from CUDA to Triton to the reference, forced. CPU tensors stand for a GPU's."""

import contextlib
import sys
import types
import warnings
from unittest import mock

import pytest
import torch

from hdtorch import backends
from hdtorch.backends import gpus, native
from tests.native.harness import need
from tests.support import ROOT, assert_agree, cases, python, run, words


def router(forced="", **refusals):
    return gpus.Router(lambda name, device: refusals.get(name, ""), forced)


@contextlib.contextmanager
def one_warning(match):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        yield
    (only,) = caught
    assert match in str(only.message)


def test_each_device_gets_its_own_back_end():
    mixed = gpus.Router(lambda name, device: "too old" * (name == "cuda" and device.index == 1))
    assert [mixed.choice(torch.device("cuda", i)).name for i in (0, 1)] == ["cuda", "triton"]


def test_a_gpu_that_the_library_does_not_cover_goes_to_triton():
    library = types.SimpleNamespace(hdtorch_cuda_refusal=lambda: b"no kernel image")
    with (
        mock.patch("torch.cuda.device"),
        mock.patch("torch.cuda.get_device_capability", lambda _: (7, 0)),
    ):
        routes = router(cuda=native.cuda_refusal(library, torch.device("cuda", 0)))
    cause = "triton back end, because the CUDA library does not run on its compute capability 7.0"
    with mock.patch.object(gpus, "run_on_triton") as triton, one_warning(cause):
        for name in ("pack", "sign"):
            assert routes.run(name, torch.ones(1, 1)) is triton.return_value


def test_without_triton_too_the_reference_serves():
    routes = router(cuda="no nvcc", triton="no C compiler")
    with one_warning("reference back end, because no nvcc; and no C compiler"):
        for name, args in cases(65, 3):
            assert_agree(routes.run(name, *args), getattr(torch.ops.hdtorch, name)(*args), name)


@pytest.mark.skipif(bool(backends.unavailable("triton")), reason="Triton is not in use")
def test_triton_without_a_c_compiler_is_refused(tmp_path):
    (tmp_path / "libcuda.so.1").touch()
    code = """
import torch
from unittest import mock
from hdtorch.backends import gpus
from triton.backends.nvidia.driver import CudaDriver
with mock.patch("torch.cuda.device"), mock.patch.object(CudaDriver, "is_active", lambda: True):
    print(gpus.triton_refusal(torch.device("cuda", 0)))
"""
    places = dict.fromkeys(("PATH", "TRITON_CACHE_DIR", "TRITON_LIBCUDA_PATH"), str(tmp_path))
    assert "C compiler" in python("import os; os.environ.pop('CC', 0)" + code, **places).stdout


def test_an_operator_that_triton_fails_on_goes_to_the_reference():
    routes, x = router(cuda="no nvcc"), torch.randn(2, 70)
    with mock.patch.object(gpus, "run_on_triton"), pytest.warns(RuntimeWarning, match="no nvcc"):
        routes.run("pack", x)
    with mock.patch.object(gpus, "run_on_triton", side_effect=RuntimeError("ptxas died")) as triton:
        with pytest.raises(ValueError, match="2 axes"):  # The caller's fault is no reason.
            routes.run("pack", x[0])
        with one_warning("ptxas died"):
            for _ in range(2):
                assert routes.run("pack", x).equal(torch.ops.hdtorch.pack(x))
        assert triton.call_count == 2
        triton.side_effect = torch.OutOfMemoryError()
        with pytest.raises(torch.OutOfMemoryError):
            routes.run("sign", x)


def test_a_forced_back_end_neither_falls_back_nor_warns():
    with pytest.raises(RuntimeError, match=r"HDTORCH_BACKEND is cuda, but .* too old"):
        router("cuda", cuda="too old").run("pack", torch.ones(1, 1))
    with mock.patch.object(gpus, "run_on_triton", side_effect=OSError), pytest.raises(OSError):
        router("triton").run("pack", torch.ones(1, 1))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        router("reference", cuda="unused").run("unpack", words(1, 9), 9)


LIBRARY = """
#include "operators.h"
struct Refusing {
  static constexpr bool kServesAll = false;
  explicit Refusing(const hdtorch::Tensor&) : device(*refuse()) {}
  static hdtorch::Device* refuse() { throw hdtorch::Unserved("not built for it"); }
  hdtorch::Device* operator->() { return &device; }
  hdtorch::Device& device;
};
STABLE_TORCH_LIBRARY_IMPL(hdtorch, CPU, library) {
  hdtorch::Operators<Refusing>::implement(library);
}
"""
CALLS = """
import sys, pytest, torch
from unittest import mock
from hdtorch.backends import chunked
from tests.support import assert_agree, cases, run_op
torch.ops.load_library(sys.argv[1])
for name, args in cases(65, 3):
    expected = chunked.run(name, *args)
    with mock.patch.object(chunked, "run", wraps=chunked.run) as reference:
        assert_agree(run_op(name, *args), expected, name)
    assert reference.call_count == (name != "topk" or args[2] > 0)
    assert all(a._use_count() == 1 for a in args if torch.is_tensor(a) and name == "encode_ngram")
with pytest.raises(ValueError, match="2 axes"):
    run_op("pack", torch.ones(3))
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="the CUDA library is for Linux")
def test_a_library_hands_over_what_its_device_cannot_run(tmp_path):
    """The CUDA library's own operators and handover, here for a CPU that they refuse."""
    need("g++")
    (tmp_path / "refusing.cpp").write_text(LIBRARY)
    root, target = torch.__path__[0], tmp_path / "refusing.so"
    flags = ["-std=c++17", "-shared", "-fPIC", "-DTORCH_TARGET_VERSION=0x020a000000000000"]
    places = [f"-I{ROOT / 'csrc'}", f"-I{root}/include", f"-L{root}/lib", "-ltorch_cpu"]
    run(["g++", *flags, tmp_path / "refusing.cpp", *places, "-o", target])
    python(CALLS, target, HDTORCH_BACKEND="reference")
