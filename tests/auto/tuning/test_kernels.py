import pytest
import torch

from hdtorch.auto.tuning import kernels


@pytest.mark.parametrize("kind", [kernels.Triangles, kernels.Gaussian, kernels.FourierSigns])
def test_the_tuner_knows_its_encoders_kernels_and_their_gradients(kind):
    x, weights = torch.randn(9, 2).double(), torch.randn(9, 9).double()
    weights, logs = weights + weights.T, torch.tensor([0, 1.0, 0.5]).double()
    component = kind(torch.arange(2), logs, 40_000)
    kernel, pullback = component.on_block(x)
    phi = component.encoder(0)(x)
    assert (phi @ phi.T / 40_000 - kernel).abs().max() < 0.025
    for j, slope in enumerate(pullback(weights), 1):
        up, down = (
            kind(torch.arange(2), logs + h * torch.eye(3)[j], 1).between(x, x)
            for h in (1e-3, -1e-3)
        )
        assert abs(((up - down) * weights).sum() / 2e-3 - slope) < 0.01
