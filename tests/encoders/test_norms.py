"""The normaliser's operator and the packed sum, against the stock operators of a portable copy."""

import math

import pytest
import torch

import hdtorch as hd
from tests.checks import same


def derivatives(module, work, *inputs):
    """The value, its gradients, and those of their squares."""
    inputs = [t.clone().requires_grad_() for t in inputs]
    sources, value = [*inputs, *module.parameters()], work(module, *inputs)
    weights = torch.randn(value.shape, generator=torch.Generator().manual_seed(0)).to(value)
    loss = (weights * value).square().sum()
    first = torch.autograd.grad(loss, sources, retain_graph=True)
    again = torch.autograd.grad(loss, sources, create_graph=True)
    second = torch.autograd.grad(sum(g.square().sum() for g in again), sources)
    return [value, *first, *again], second


@pytest.mark.parametrize("bipolar", [True, False])
@pytest.mark.parametrize("high, scale", [(1, 3), (1, 0.3), (1, 0.1), (1, 0.02), (math.inf, 0.3)])
def test_the_normalizer_and_its_derivatives(high, scale, bipolar):
    encoder = hd.IntervalEncoder(0, high, scale, 64, bipolar=bipolar, learnable=True).double()
    x = torch.cat([1.2 * torch.rand(40) - 0.1, torch.tensor([0, 0.5, 1])]).double()
    (ours, second), (theirs, expected) = (
        derivatives(e, hd.Encoder.normalizer, x) for e in (encoder, hd.portable(encoder))
    )
    for pair in zip(ours, theirs):
        same(*pair, 1e-6)
    for pair in zip(second, expected):
        same(*pair, 1e-3)


@pytest.mark.parametrize("samples", [5, 300])  # The backward pass takes more in chunks.
def test_the_transform_and_its_derivatives(samples):
    parts = [
        hd.IntervalEncoder(0, 1, 0.3, 1000, learnable=True),
        hd.IntervalEncoder(-math.inf, math.inf, 0.5, 1000),
        hd.IntervalEncoder(0, 1, 0.25, 1000, periodic=True),
        hd.SymbolEncoder(1, 1000),
    ]
    layer = hd.Transform(hd.ProductEncoder(parts)).double()
    x, weights = torch.rand(2, samples, 4).double(), torch.randn(2, samples).double()
    x[..., 3] = 0
    (ours, second), (theirs, expected) = (
        derivatives(one, hd.Transform.__call__, x, weights) for one in (layer, hd.portable(layer))
    )
    for pair in zip(ours, theirs):
        same(*pair, 1e-6)
    for pair in zip(second, expected):
        same(*pair, 1e-3)


def test_a_subclass_keeps_its_own_normalizer():
    class Flat(hd.IntervalEncoder):
        def norm_rows(self, rows):
            return torch.ones_like(rows, dtype=torch.float64)

    x = torch.rand(5, 2)
    encoder = hd.ProductEncoder([Flat(0, 1, 0.2, 64), Flat(0, 1, 0.2, 64)])
    same(hd.Transform(encoder)(x), encoder(x).mean(0))
