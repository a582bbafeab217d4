"""Every back end against the reference, and the operators' own checks."""

import functools
import importlib
import math

import pytest
import torch

from hdtorch import backends
from hdtorch.backends import chunked, gradients, native
from tests.support import (
    BACKENDS,
    DIMS,
    GPU_BACKENDS,
    assert_agree,
    cases,
    operators,
    projections,
    run_op,
    words,
)

NATIVE = [b for b in BACKENDS if b.values[0] != "reference"]


@functools.lru_cache(maxsize=1)
def solved(dim, rows, terms):
    return [(name, args, chunked.run(name, *args)) for name, args in cases(dim, rows, terms)]


def strided(arg):
    if not isinstance(arg, torch.Tensor):
        return arg
    return torch.stack([arg, arg], -1)[..., 0]


@pytest.mark.parametrize("backend", NATIVE)
@pytest.mark.parametrize(
    "features, scale", [(3, 0.0), (3, 1.0), (384, 0.1), (700, 0.03), (9, 30.0)]
)
def test_waves_that_float32_cannot_decide_have_the_signs_of_doubles(backend, features, scale):
    x, seed, dim = scale * torch.randn(37, features, dtype=torch.float64), torch.tensor(5), 4500
    radii, phases = 1 + 0.1 * torch.randn(dim).double(), 6 * torch.rand(dim).double()
    products, close = chunked.run("hadamard", x, seed, dim), torch.arange(0, dim, 97)
    edges = math.pi / 2 + 1e-9 * torch.randn(len(close)).double().sign()
    phases[close] = (edges - products[close % 37, close] * radii[close]) % math.pi
    args = x, seed, torch.stack([radii, phases]), dim, False
    with operators(backend) as run:
        assert run("encode_hadamard", *args)[0].equal(chunked.run("encode_hadamard", *args)[0])


@pytest.mark.parametrize("backend", NATIVE)
@pytest.mark.parametrize(
    "dim, rows, terms",
    [
        *((dim, rows, 5) for dim in DIMS for rows in (0, 3, 70) if dim * rows < 100_000),
        (130, 2100, 2),
        (130, 9, 33),
        pytest.param(5000, 70, 5, marks=pytest.mark.slow),
        pytest.param(10_240, 70, 5, marks=pytest.mark.slow),
        pytest.param(17_000, 9, 33, marks=pytest.mark.slow),
    ],
)
def test_back_end_equals_reference(backend, dim, rows, terms):
    before = torch.get_num_threads()
    try:
        with operators(backend) as run:
            for name, args, expected in solved(dim, rows, terms):
                for threads, form in ((1, args), (3, map(strided, args))):
                    torch.set_num_threads(threads)
                    assert_agree(run(name, *form), expected, name)
    finally:
        torch.set_num_threads(before)


@pytest.mark.parametrize("backend", NATIVE)
def test_topk_over_many_keys_prefers_the_lower_index(backend):
    queries, keys = words(400, 64), words(5000, 64)
    with operators(backend) as run:
        for some in (queries, queries[:1]):
            assert_agree(run("topk", some, keys, 70), chunked.run("topk", some, keys, 70), "topk")


@pytest.mark.parametrize("backend", NATIVE)
@pytest.mark.parametrize(
    "dim, rows, features",
    [
        *[(70, 600, 1), (700, 7, 256), (9000, 2, 1025)],
        pytest.param(300, 40, 20_000, marks=pytest.mark.slow),
    ],
)
def test_projections_of_any_width_equal_the_reference(backend, dim, rows, features):
    with operators(backend) as run:
        for name, args in projections(dim, rows, features):
            assert_agree(run(name, *args), chunked.run(name, *args), name)


@pytest.mark.parametrize("name", backends.OPERATORS)
def test_every_operator_has_every_back_end(name):
    """The emulator runs the cases through CUDA, and QEMU through the other instruction sets."""
    assert callable(getattr(backends.reference, name))
    if backends.cpu_library is not None:
        assert torch._C._dispatch_has_kernel_for_dispatch_key(f"hdtorch::{name}", "CPU")
    kernel = pytest.importorskip("triton.runtime").JITFunction
    module = importlib.import_module(f"hdtorch.backends.triton.{name}")
    assert callable(module.launch)
    assert type(module._kernel) is kernel  # No autotuner, whose timing would make the host wait.


@pytest.mark.parametrize("backend", [b for b in BACKENDS if b.values[0] in native.CPU_BACKENDS])
def test_an_instruction_set_runs_under_its_own_name(backend):
    with operators(backend):
        assert backends.backend() == backend


def test_the_cases_cover_every_operator():
    assert {name for name, _ in cases(65, 3)} == set(backends.OPERATORS)


@pytest.mark.parametrize("name", backends.OPERATORS)
def test_opcheck(name):
    args = next(
        args
        for case, args in cases(65, 3)
        if case == name and not (isinstance(args[-1], int) and args[-1] == 0)
    )
    if name in gradients.REAL_ARGUMENT:
        args[gradients.REAL_ARGUMENT[name]].requires_grad_()
    torch.library.opcheck(getattr(torch.ops.hdtorch, name).default, args)


PASS_NAN = ("interval_profiles", "reciprocal_norms")
# Arguments whose last axis may have any length.
ANY_WIDTH = {
    *((name, 0) for name in ("pack", "sign", "encode_ngram")),
    *((name, 0) for name in ("hadamard", "hadamard_adjoint", "encode_hadamard")),
    ("accumulate", 1),
    ("count_windows", 0),
}


def spoilt(name, args):
    """The arguments with one thing wrong."""
    for i, arg in enumerate(args):
        if isinstance(arg, torch.Tensor) and arg.dim() == 0:
            bad = [arg.to(torch.int16), arg[None]]
        elif isinstance(arg, torch.Tensor):
            bad = [arg.to(torch.int16), arg[None], arg.flatten()[0]]
            if (name, i) not in ANY_WIDTH:
                bad += [arg[..., :0], torch.cat([arg] * 3, -1)]
            is_checked = arg.dtype == torch.float64 or name in ("pack", "encode_projection")
            is_checked |= (name, i) == ("count_windows", 0)
            if is_checked and name not in PASS_NAN:
                bad += [torch.full_like(arg, value) for value in (math.nan, math.inf)]
            if (name, i) in (("count_windows", 1), ("resonate", 3)):  # Places in another array.
                bad += [torch.full_like(arg, value) for value in (-1, 2**31, 2**63 - 1)]
            if arg.shape[-1] == 2 and name not in ("bind", "hamming", "topk"):
                bad.append(torch.full_like(arg, -1))  # Bits past dim.
        elif type(arg) is int and (name, i) != ("permute", 2):
            bad = [-1, 2**62, -(2**63)]
        else:
            bad = []
        for value in bad:
            yield (*args[:i], value, *args[i + 1 :])


@pytest.mark.parametrize("backend", [b for b in BACKENDS if b.values[0] not in GPU_BACKENDS])
@pytest.mark.parametrize("name", backends.OPERATORS)
def test_bad_arguments_are_refused(backend, name):
    args = next(args for case, args in cases(65, 3) if case == name)
    with operators(backend) as run:
        for bad in spoilt(name, args):
            with pytest.raises(ValueError):
                run(name, *bad)


@pytest.mark.parametrize("run", [run_op, chunked.run])
def test_unknown_symbols_and_huge_results_are_refused(run):
    column = torch.tensor([[1, 0, 5]])
    for value in (5.0, -1.0, 0.5):
        with pytest.raises(ValueError, match="unknown symbol"):
            run("encode_product", torch.tensor([[value]], dtype=torch.float64), column, 64)
    for text in ([0, 5], [-2, 0], [0, -1, 0]):
        with pytest.raises(ValueError, match="unknown symbol"):
            run("encode_ngram", torch.tensor([text]), column, 2, 64)
    many = torch.zeros(1, 1, dtype=torch.int64).expand(1 << 24, 1)
    with pytest.raises(ValueError, match="the limit here"):
        run("hamming", many, many)
