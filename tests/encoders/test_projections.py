"""Projections: the kernels of structured ones, and bits that do not depend on the batch."""

import math

import pytest
import torch
from torch.nn.functional import normalize

import hdtorch as hd

D = 16_384


def rows(features, kind):
    """Rows at all angles, of which "sparse" ones have three entries that are not zero."""
    x = torch.randn(60, features) + torch.linspace(-2, 2, 60)[:, None] * torch.randn(features)
    if kind == "sparse":
        x = x * (
            torch.rand(60, features).mul(torch.arange(features) < 8).argsort(1).argsort(1)
            >= features - 3
        )
    return x.abs() if kind == "positive" else x


def error(encoder, x, kernel):
    phi = encoder(x)
    return float((phi @ phi.T / D - kernel).square().mean().sqrt())


@pytest.mark.parametrize("features", [2, 5, 256, 384, 1500])
@pytest.mark.parametrize("kind", ["normal", "sparse", "positive"])
def test_structured_kernels_are_as_close_as_a_gaussian_matrix_gets(features, kind):
    x = rows(features, kind)
    unit = normalize(x.double())
    angular = 1 - 2 * (unit @ unit.T).clamp(-1, 1).acos() / math.pi
    assert error(hd.ProjectionEncoder(features, D, structured=True), x, angular) < 1.5 / D**0.5
    scale = float(torch.pdist(x).median())
    gaussian = (-((torch.cdist(x, x) / scale) ** 2) / 2).exp()
    encoder = hd.FourierEncoder(features, D, scale, structured=True)
    assert error(encoder, x, gaussian) < 2 / D**0.5


@pytest.mark.parametrize("features", [1, 2, 200])
def test_the_structured_fourier_kernel_does_not_come_back_far_away(features):
    x = torch.zeros(3000, features)
    x[:, 0] = torch.arange(3000) * 0.4
    phi = hd.FourierEncoder(features, D, structured=True)(x)
    assert hd.inner(phi[0], phi[15:]).abs().max() < 0.04


@pytest.mark.parametrize("structured", [False, True])
def test_a_rows_bits_do_not_depend_on_its_batch_or_its_size(structured):
    encoder, x = hd.ProjectionEncoder(384, D, structured=structured), torch.randn(100, 384)
    words = encoder.packed(x)
    assert torch.equal(torch.cat([encoder.packed(row) for row in x.split(1)]), words)
    assert torch.equal(encoder.packed(x.double() * 2.0**-300), words)


def test_a_structured_projection_is_a_seed():
    encoder = hd.ProjectionEncoder(10**6, 10**6, structured=True)
    assert set(encoder.state_dict()) == {"_header", "_seed"}
    with pytest.raises(ValueError, match="cannot be learnable"):
        hd.ProjectionEncoder(3, 64, learnable=True, structured=True)
    small = [hd.ProjectionEncoder(3, 64, structured=flag) for flag in (False, True)]
    for one, other in (small, small[::-1]):
        with pytest.raises(RuntimeError, match="structured"):
            one.load_state_dict(other.state_dict())
