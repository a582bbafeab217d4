"""The CPU's shortcut for scoring by structured Fourier features."""

import pytest
import torch
from torch.testing import assert_close

import hdtorch as hd
from hdtorch import backends
from hdtorch.encoders.shared import waves

pytestmark = pytest.mark.skipif(backends.cpu_library is None, reason="it is in the CPU library")


def test_the_cosine_holds_over_its_whole_range():
    angles = torch.cat([torch.linspace(-(2**14), 2**14, 100_003), torch.linspace(-7, 7, 10_000)])
    found, radii, phases = angles.clone(), torch.ones_like(angles), torch.zeros_like(angles)
    pointers = (t.data_ptr() for t in (found, radii, phases))
    backends.cpu_library.hdtorch_waves(*pointers, 1, len(angles))
    assert (found - angles.double().cos()).abs().max() < 1e-6


@pytest.mark.parametrize("columns", [1, 300])
@pytest.mark.parametrize("far, is_taken", [(3.0, True), (1e9, False), (torch.nan, False)])
def test_scores_equal_those_of_the_features(monkeypatch, columns, far, is_taken):
    encoder = hd.FourierEncoder(columns, 1001, columns**0.5, structured=True)
    x, vectors, taken, scores = torch.randn(300, columns), torch.randn(3, 1001), [], waves.scores
    x[7, 0] = far
    monkeypatch.setattr(waves, "scores", lambda *args: taken.append(scores(*args)) or taken[-1])
    expected = encoder(x) @ vectors.T / 1001
    assert_close(encoder.score_rows(x, vectors), expected, atol=1e-6, rtol=0, equal_nan=True)
    assert (taken[0] is not None) == is_taken
    assert encoder.score_rows(x, vectors.requires_grad_()).requires_grad and len(taken) == 1
