"""The public operations against dense torch and numpy, and their algebra on every back end."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.testing import assert_close

import hdtorch as hd
from hdtorch import packed
from tests.processes import forked
from tests.support import BACKENDS, operators, words

dims, seeds, shifts = st.integers(1, 700), st.integers(0, 2**31), st.integers(-1000, 1000)
every_backend = pytest.mark.parametrize("backend", BACKENDS)


def test_the_format_is_numpys_little_endian():
    x = torch.randn(4, 100)
    bits = np.unpackbits(packed.to_faiss(packed.pack(x)), axis=1, bitorder="little")
    assert (bits[:, :100] == (x < 0).numpy()).all() and not bits[:, 100:].any()


def test_ties_break_alike_and_evenly():
    zeros = torch.zeros(10_000)
    assert torch.equal(packed.unpack(packed.pack(-zeros), 10_000), hd.sign(zeros))
    assert hd.sign(zeros).mean().abs() < 0.04


def test_batch_shapes_and_broadcasts():
    a, b = hd.sign(torch.randn(2, 1, 4, 70)), hd.sign(torch.randn(3, 1, 70))
    bound = packed.bind(packed.pack(a), packed.pack(b))
    assert torch.equal(packed.unpack(bound, 70), hd.bind(a, b))
    assert torch.equal(packed.bundle(bound, 70), packed.pack(hd.bundle(a * b)))
    assert packed.linear(bound, torch.ones(70)).shape == (2, 3, 4)
    rows = packed.pack(b[:, 0])
    assert_close(packed.inner(rows, rows, 70), hd.inner(b, b[:, 0]))


@every_backend
@given(dims, seeds, shifts, shifts)
def test_binding_undoes_itself_and_permutations_compose(backend, dim, seed, i, j):
    torch.manual_seed(seed)
    a, b = words(3, dim), words(3, dim)
    with operators(backend) as run:
        assert torch.equal(run("bind", run("bind", a, b), b), a)
        twice = run("permute", run("permute", a, dim, i), dim, j)
        assert torch.equal(twice, run("permute", a, dim, i + j))
        assert torch.equal(run("transpose", run("transpose", a, dim), 3), a)


@every_backend
@given(dims, seeds, shifts, st.integers(1, 90), st.integers(1, 9))
def test_packed_equals_dense(backend, dim, seed, shift, n, k):
    torch.manual_seed(seed)
    x, weight, weights = hd.sign(torch.randn(n, dim)), torch.randn(k, dim), torch.randn(n, k)
    with operators(backend) as run:
        a = run("pack", x)
        assert torch.equal(run("unpack", run("permute", a, dim, shift), dim), hd.permute(x, shift))
        assert torch.equal(
            run("unpack", run("bundle", a[None], dim), dim)[0], hd.sign(hd.bundle(x))
        )
        assert torch.equal(dim - 2.0 * run("hamming", a, a), x @ x.T)
        assert_close(run("linear", a[None], weight[None])[0], x @ weight.T / dim)
        assert_close(
            run("accumulate", a[None], weights[None], dim)[0], weights.T @ x, atol=1e-4, rtol=0
        )


@every_backend
@given(seeds, st.floats(-3, 3), st.integers(0, 40))
def test_the_transform_is_linear_and_partial_fit_equals_fit(backend, seed, c, cut):
    torch.manual_seed(seed)
    device = "cuda" if backend in ("cuda", "triton") else "cpu"
    x, u, v = torch.rand(3, 41, device=device)
    encoder = hd.IntervalEncoder(0, 1, 0.3, 30, seed=seed).to(device)
    encoder = hd.portable(encoder) if backend == "reference" else encoder
    with operators(backend):
        transform = hd.Transform(encoder)
        assert_close(
            transform(x, u + c * v), transform(x, u) + c * transform(x, v), atol=1e-4, rtol=0
        )
        whole, split = hd.RidgeRegressor(encoder, 0.1), hd.RidgeRegressor(encoder, 0.1)
        for rows in (slice(cut + 1), slice(cut + 1, None)):
            split.partial_fit(x[rows], u[rows], v[rows])
        assert_close(split(x), whole.fit(x, u, sample_weight=v)(x))


def test_long_sums_of_halves_accumulate_in_float32():
    ones = torch.zeros(100_000, 1, dtype=torch.int64)
    assert (
        packed.accumulate(ones, torch.ones(100_000, dtype=torch.bfloat16), 3).tolist() == [1e5] * 3
    )


@pytest.mark.parametrize(
    "call, message",
    [
        (lambda w: packed.unpack(w.float(), 100), "int64"),
        (lambda w: packed.hamming(w, w.double()), "int64"),
        (lambda w: packed.inner(w, w, 300), "dim 300"),
        (lambda w: packed.inner(w, w, 70), "past dim"),
        (lambda w: packed.bind(w, w[:, :1]), "words a row"),
        (lambda w: packed.linear(w, torch.full((100,), torch.nan)), "weight holds NaN"),
        (lambda w: packed.accumulate(w, torch.ones(2), 100), "weights"),
        (lambda w: packed.pack([[1, 2], [3]]), "rectangular"),
        (lambda w: hd.inner(torch.ones(4), torch.ones(4, 1)), "same dim"),
    ],
)
def test_errors_name_the_cause(call, message):
    with pytest.raises(ValueError, match=message):
        call(words(3, 100))


def test_faiss_codes_share_memory_and_come_back():
    a = words(3, 100)
    codes = packed.to_faiss(a)
    assert codes.ctypes.data == a.data_ptr()
    assert torch.equal(packed.from_faiss(codes[:, :13]), a)


@pytest.mark.parametrize("name", ["reference", "scalar"])
def test_the_environment_forces_a_back_end(name):
    code = "import hdtorch as hd; print(hd.packed.backend(), hd.packed.pack([-1, 1]).item())"
    assert forked(code, HDTORCH_BACKEND=name).stdout.split() == [name, "1"]


def test_an_unknown_back_end_is_refused():
    assert "must be one of" in forked("import hdtorch", check=False, HDTORCH_BACKEND="sse").stderr
