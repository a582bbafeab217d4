"""The CPU's shortcuts for structured Fourier features."""

import pytest
import torch
from torch.testing import assert_close

import hdtorch as hd
from hdtorch import backends
from hdtorch.encoders.shared import waves
from hdtorch.encoders.shared.rows import Part, Rows

pytestmark = pytest.mark.skipif(backends.cpu_library is None, reason="it is in the CPU library")


def test_the_cosine_holds_over_its_whole_range():
    phases = torch.cat([torch.linspace(-(2**14), 2**14, 1003), torch.linspace(-7, 7, 300)]).double()
    each = torch.eye(len(phases)) * len(phases) / 2**0.5
    cosine = torch.stack([0 * phases, phases])
    found = waves.scores(torch.zeros(1, 8).double(), torch.tensor(0), cosine, each)
    assert (found - phases.cos()).abs().max() < 1e-6


@pytest.mark.parametrize("columns, far", [(1, 3.0), (300, 3.0), (3, 1e9)])
def test_bytes_are_the_rounded_features(columns, far):
    encoder = hd.FourierEncoder(columns, 1001, columns**0.5, structured=True)
    x = torch.randn(70, columns)
    x[7, 0] = far
    assert (encoder.byte_rows(x) - encoder(x) / waves.BYTE).abs().max() < 0.501


@pytest.mark.parametrize("count, dim, outputs", [(1, 1, 1), (53, 130, 2), (101, 2100, 15)])
def test_products_with_bytes_equal_those_with_floats(count, dim, outputs):
    data = torch.randint(-127, 128, (count, dim), dtype=torch.int8)
    rows = Rows([Part(data, dim, waves.BYTE)], torch.ones(count).double())
    vectors, weights = torch.randn(outputs, dim), torch.randn(count, outputs)
    for dtype in (torch.float32, torch.float64):
        dense = rows.dense(dtype)
        assert_close(rows.score(vectors.to(dtype)), dense @ vectors.to(dtype).T / dim)
        assert_close(rows.sum(weights.to(dtype)), weights.to(dtype).T @ dense, atol=1e-4, rtol=0)


@pytest.mark.parametrize("columns", [1, 300])
@pytest.mark.parametrize("far, is_taken", [(3.0, True), (1e9, False), (torch.nan, False)])
def test_scores_equal_those_of_the_features(monkeypatch, columns, far, is_taken):
    encoder = hd.FourierEncoder(columns, 1001, columns**0.5, structured=True)
    x, vectors, taken, scores = torch.randn(300, columns), torch.randn(9, 1001), [], waves.scores
    x[7, 0] = far
    monkeypatch.setattr(waves, "scores", lambda *args: taken.append(scores(*args)) or taken[-1])
    expected = encoder(x) @ vectors.T / 1001
    assert_close(encoder.score_rows(x, vectors), expected, atol=1e-6, rtol=0, equal_nan=True)
    assert (taken[0] is not None) == is_taken
    assert encoder.score_rows(x, vectors.requires_grad_()).requires_grad and len(taken) == 1


def test_a_subclass_keeps_its_own_products():
    x, vectors = torch.randn(300, 3), torch.randn(2, 1001)
    assert waves.applies(x, vectors, 1001)
    assert not waves.applies(x, vectors.as_subclass(type("Own", (torch.Tensor,), {})), 1001)
