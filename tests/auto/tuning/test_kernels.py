import pytest
import torch

from hdtorch import backends
from hdtorch.auto.tuning import kernels, likelihood
from hdtorch.backends import triangles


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


@pytest.mark.parametrize("count, columns", [(1, 1), (16, 3), (45, 20)])
def test_triangles_are_the_same_without_the_library(monkeypatch, count, columns):
    a, weights = torch.randn(count, columns) / columns, torch.randn(count, count)
    a[0], a[-1, 0] = 0, 1  # A factor that is just zero.

    def both():
        weighted = (weights + weights.T) * triangles.kernel(a, a)
        return triangles.kernel(a, 2 * a[:19]), triangles.slopes(a, weighted)

    found = both()
    monkeypatch.setattr(backends, "cpu_library", None)
    torch.testing.assert_close(found, both(), atol=1e-4, rtol=1e-4)


def test_no_factor_is_in_float32_where_products_may_be_rounded(monkeypatch):
    kernel = kernels.Kernel([kernels.Gaussian.of(torch.arange(1), 1.0)], torch.zeros(()))
    weights = torch.ones(2000)
    assert kernel.precision(weights) == likelihood._precision(kernel, weights) == torch.float32
    for module in (kernels, likelihood):
        monkeypatch.setattr(module, "may_round_products", lambda device: True)
    assert kernel.precision(weights) == likelihood._precision(kernel, weights) == torch.float64
