"""What several test files need: back ends, operator cases, and new processes."""

import contextlib
import functools
import importlib
import os
import subprocess
import sys
from functools import partial
from pathlib import Path

import pytest
import torch

from hdtorch import backends
from hdtorch.backends import chunked, reference

ROOT = Path(__file__).parent.parent
DIMS = (1, 63, 64, 65, 5000, 10_240)
THOROUGH = [pytest.mark.slow, pytest.mark.thorough]
GPU_BACKENDS = ("cuda", "triton")


def _param(name):
    reason = backends.unavailable(name)
    if not reason and name in GPU_BACKENDS and not torch.cuda.is_available():
        reason = "there is no GPU"
    return pytest.param(name, marks=pytest.mark.skipif(bool(reason), reason=f"{name}: {reason}"))


BACKENDS = [_param(name) for name in backends.NAMES]


@contextlib.contextmanager
def operators(backend):
    """Yields run(name, *args), which takes and gives CPU tensors. A CPU back end is also made
    the one that the public functions use."""
    if backend == "reference":
        yield chunked.run
    elif backend in GPU_BACKENDS:
        yield partial(_run_on_gpu, backend)
    else:
        before = backends.cpu_library.hdtorch_selected()
        assert backends.cpu_library.hdtorch_select(backend.encode())
        try:
            yield run_op
        finally:
            backends.cpu_library.hdtorch_select(before)


def run_op(name, *args):
    return getattr(torch.ops.hdtorch, name)(*args)


def _run_on_gpu(backend, name, *args):
    run = run_op if backend == "cuda" else importlib.import_module("hdtorch.backends.triton").run
    out = run(name, *(a.cuda() if isinstance(a, torch.Tensor) else a for a in args))
    return tuple(t.cpu() for t in out) if isinstance(out, tuple) else out.cpu()


def words(*shape):
    """Random packed rows; the last size is dim."""
    return reference.pack(torch.randn(shape))


def cases(dim, rows, terms=5, outputs=(1, 3, 26), projected=True):
    """(operator, arguments) for every operator, and for each path through its kernels."""
    x = torch.randn(rows, dim)
    x[:, ::3] = 0
    a = words(rows, dim)
    yield from (("pack", (x,)), ("pack", (-x.double(),)), ("unpack", (a, dim)))
    spoilt = x.double()
    spoilt[:1, 0], spoilt[1:2, -1] = torch.nan, -torch.inf
    yield from (("sign", (x,)), ("sign", (spoilt,)))
    yield from (("bind", (a, words(rows, dim))), ("bind", (a, words(1, dim).expand(rows, -1))))
    for shifts in (0, 1, -67, 3 * dim + 64):
        yield "permute", (a, dim, shifts)
    yield "transpose", (a, dim)
    for batch, count in ((2, rows), (rows, terms), (1, rows + 1)):
        yield "bundle", (words(batch, count, dim), dim)
    keys = torch.cat([words(37, dim), a[:3], a[:3]])
    yield from (("hamming", (a, keys)), ("hamming", (keys, a)))
    for k in (0, 1, 10, len(keys)):
        yield "topk", (a, keys, k)
    for k in outputs:
        for dtype, batch in ((torch.float32, 1), (torch.float64, 2)):
            some = words(batch, rows, dim)
            yield "linear", (some, torch.randn(batch, k, dim, dtype=dtype))
            yield "accumulate", (some, torch.randn(batch, rows, k, dtype=dtype), dim)
    if outputs and rows > 64:
        yield "accumulate", (words(1, 131, dim), torch.randn(1, 131, 2), dim)

    columns = torch.tensor([[11, 0, 0], [-(2**62), 3, 0], [7, 0, 5], [2**62 + 5, 0, 0]])
    t = torch.randn(rows, 4, dtype=torch.float64) * torch.tensor([2, 9, 0, 1e6])
    t[:, 2] = torch.randint(5, (rows,))
    extremes = torch.tensor([-1e-300, 1e300, -(2.0**62), 4.0], dtype=torch.float64)[:rows]
    t[: len(extremes), 1] = t[: len(extremes), 3] = extremes
    yield "encode_product", (t, columns, dim)
    near, grad = words(rows, dim), torch.randn(rows, dim)
    yield "hashed_slopes", (t, columns, None, a, None, grad)
    yield "hashed_slopes", (t[:, :1], columns[:1], None, a, near, grad.double())
    for fields, column in ((terms, 0), (terms + 3, 1), (2, 2)):
        t = 3 * torch.rand(rows, fields, dtype=torch.float64)
        t = t.floor() if column == 2 else t - 1
        record = t, columns[column, None], words(fields, dim)
        yield from (("encode_record", (*record, a, dim)), ("record_margin", (*record, a, dim)))
        yield "hashed_slopes", (*record, a, near, grad)
    for n, alphabet, length in ((3, 5, 4 * terms), (1, 2**40, terms), (4, 5, 2), (2, 5, 0)):
        tokens = torch.randint(alphabet, (rows, length))
        tokens[torch.arange(length) >= torch.randint(length + 1, (rows, 1))] = -1
        yield "encode_ngram", (tokens, torch.tensor([[99, 0, alphabet]]), n, dim)
    yield from normalizers(rows, (dim % 2 == 1,) if rows < 5 else ())
    for features in (terms, 60 * terms) if projected else ():
        yield from projections(dim, rows, features)
    yield from windows(min(dim, 1100), rows)
    yield from resonances(dim, min(rows, 9))


def windows(positions, rows):
    """As for signals, as for images, and with odd sizes. Many responses equal their threshold."""
    x = torch.randint(-3, 4, (rows, positions + 9)) + (torch.arange(rows) % 2 / 3).unsqueeze(1)
    shapes = (3, 6, 8, 1, 2), (2, 8, 2, 8, 1), (11 if rows < 5 else 2, 1, 3, 13, 3)
    for filters, taps, levels, codes, groups in shapes:
        weights = torch.randint(-2, 3, (filters, taps)).float()
        thresholds = torch.randint(-5, 6, (filters, levels)).float()
        bank = torch.randint(10, weights.shape), weights, thresholds, words(groups, positions)
        affine = torch.randn(2, filters * levels * codes - 3)
        yield "count_windows", (x, *bank, words(groups, codes, positions), affine, positions)


def resonances(dim, rows):
    """Some problems end early. In one book no key survives, and in another most do."""
    keys, level = words(300, dim), round(dim**0.5)
    books = torch.tensor([[0, 5, 1, level], [5, 2, level, 1], [20, 280, 2 * level, level + 1]])
    bound = keys[3] ^ keys[6] ^ keys[torch.arange(rows) + 290]
    bound[::3] = words(len(bound[::3]), dim)
    estimates = words(rows, 3, dim)
    estimates[1::3, 1:] = torch.stack([keys[6].expand_as(bound), bound ^ keys[3] ^ keys[6]], 1)[
        1::3
    ]
    yield "resonate", (bound, estimates, keys, books, dim, 2**40, 3, dim // 4)
    books = torch.tensor([[0, 1, dim + 2, 1], [1, 70, 1, 3 * level]])
    yield "resonate", (bound, estimates[:, :2].clone(), keys, books, dim, 0, 1, 0)


@functools.cache
def _profiles():
    """Short and long intervals, the longest profile, open ends, and a single point."""
    ends = [(0.3, 0, 1), (0.01, -2, 3), (0.5, 0, 5), (2, 1, torch.inf), (40, -1, 0), (1, 0, 0)]
    geometry = torch.tensor([[0, *column] for column in ends], dtype=torch.float64)
    profiles = reference.interval_profiles(geometry[:-1], True)
    return geometry, torch.cat([profiles, torch.ones_like(profiles[:1])])


def normalizers(rows, kinds):
    """The cases of the normaliser's operators. Rows lie inside, outside, on a bound, or are NaN."""
    geometry, profiles = _profiles()
    for bipolar in kinds:
        yield "interval_profiles", (geometry[: min(rows, 3) * 2 : 2].clone(), bipolar)
    x = 4 * torch.rand(rows, len(geometry), dtype=torch.float64) ** 3 - 0.5
    x[1:2], x[2:3, 1], x[3:4, 0] = geometry[:, 2], 2.97, torch.nan
    yield "reciprocal_norms", (x, geometry, profiles)


def projections(dim, rows, features):
    """The cases of the projection operators. Some rows are tiny, huge, sparse or zero."""
    x, seed = torch.randn(rows, features, dtype=torch.float64), torch.tensor(-(2**62) - features)
    for dtype in (torch.float32, torch.float64):
        yield "hadamard", (x.to(dtype), seed, dim)
        yield "hadamard_adjoint", (torch.randn(rows, dim, dtype=dtype), seed, features)
    x = x.clone()
    x[1:2, 1:], x[3:4] = 0, 0
    far, odd = x.clone(), x.clone()
    far[2:3] *= 1e6
    odd[2::5], odd[4::5] = 1e-200 * x[2::5], 1e200 * x[4::5]
    waves, weight = 1 + torch.rand(2, dim, dtype=torch.float64), torch.randn(dim, features)
    if rows and features > 1:  # Products that float32 cannot tell from zero.
        weight[::7, 0] = -(weight[::7, 1:].double() @ x[0, 1:]) / x[0, 0]
    for ramp in (True, False):
        yield "encode_hadamard", (odd, seed, None, dim, ramp)
        yield "encode_hadamard", (far, seed, waves, dim, ramp)
        yield "encode_projection", (odd, weight, None, ramp)
        yield "encode_projection", (far, weight, waves[1].to(weight.dtype), ramp)
        weight = weight.double()


def large_products():
    """Cases that reach the tensor cores and the split sums, once their threshold is lowered."""
    for dtype, huge in ((torch.float32, 1e30), (torch.float64, 1e300)):
        for batch, rows, dim, k in ((1, 33, 600, 1), (2, 40, 130, 5), (1, 270, 40, 35)):
            weight = torch.randn(batch, k, dim, dtype=dtype)
            weights = torch.randn(batch, rows, k, dtype=dtype)
            yield "linear", (words(batch, rows, dim), weight)
            yield "accumulate", (words(batch, rows, dim), weights, dim)
        for size in (huge, 1 / huge, 0):
            yield "linear", (words(1, 34, 70), size * torch.randn(1, 3, 70, dtype=dtype))
        yield "linear", (words(1, 3, 9000), torch.randn(1, 2, 9000, dtype=dtype))
    for n, m, dim in ((64, 64, 1), (33, 130, 257), (40, 20, 1500), (2, 3, 70_000)):
        yield "hamming", (words(n, dim), words(m, dim))
    yield from (
        ("topk", (words(n, 9), words(m, 9), k)) for n, m, k in ((5, 2100, 5), (5, 1300, 70))
    )
    yield "bundle", (words(1, 300, 70), 70)


def check_fixed_point(linear):
    """Against exact sums, with weights of many sizes, a spike, and some that are not finite."""
    rows, weight = words(1, 33, 2000), torch.randn(1, 6, 2000)
    weight[0, 1] *= (4 * torch.randn(2000)).exp()
    weight[0, 2, 7], weight[0, 3] = 1e6, weight[0, 3].abs()
    weight[0, 4, 1999], weight[0, 5, 0] = torch.nan, -torch.inf
    found, exact = linear(rows, weight)[0], reference.linear(rows, weight.double())[0]
    errors = (found - exact)[:, :4].abs().amax(0) / exact[:, :4].square().mean(0).sqrt()
    assert (errors < 4 * torch.finfo(torch.float32).eps).all(), errors
    assert found[:, 4:].isnan().all()


def assert_agree(actual, expected, name):
    """Bit for bit, and to rounding for real sums."""
    if isinstance(expected, tuple):
        for pair in zip(actual, expected):
            assert_agree(*pair, name)
        return
    tolerance = 0
    if name in ("linear", "accumulate", "hadamard_adjoint", "hashed_slopes") and expected.numel():
        eps = torch.finfo(torch.float32 if name == "hashed_slopes" else expected.dtype).eps
        tolerance = (
            100 * eps * (most if (most := float(expected.abs().max())) < 1e-20 else max(most, 0.1))
        )
    share = 1e-10 if name in ("interval_profiles", "reciprocal_norms") else 0
    torch.testing.assert_close(
        actual,
        expected,
        rtol=share,
        atol=tolerance + share,
        equal_nan=True,
        msg=lambda m: f"{name}: {m}",
    )


def run(command, cwd=ROOT, check=True, **env):
    done = subprocess.run(
        list(map(str, command)), cwd=cwd, env={**os.environ, **env}, capture_output=True, text=True
    )
    assert not check or done.returncode == 0, done.stdout[-3000:] + done.stderr[-6000:]
    return done


def python(code, *args, **options):
    return run([sys.executable, "-c", code, *args], **options)
