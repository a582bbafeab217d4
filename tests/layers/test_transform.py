"""The transform and its inverse against calculus."""

import math

import pytest
import torch
from torch import distributions as td
from torch.testing import assert_close

import hdtorch as hd
from hdtorch.encoders.shared.points import Points
from tests.checks import near, slow_except

D = 100_000


@pytest.mark.parametrize("bipolar", slow_except([True], [True, False]))
def test_functions_derivatives_and_integrals(bipolar):
    encoder = hd.IntervalEncoder(0, 3, 0.4, D, bipolar=bipolar)
    F, inverse = hd.Transform(encoder).of_function(torch.sin), hd.InverseTransform(encoder)
    x = torch.linspace(0.8, 2.2, 9)
    near(inverse(F, x), x.sin(), 0.04)
    near(inverse(F, x, order=1), x.cos(), 0.25)
    near(hd.inner(F, encoder.ones()), 1 - math.cos(3), 0.04)


def test_partial_and_marginalised_derivatives():
    encoder = hd.ProductEncoder(hd.IntervalEncoder(0, 1, 0.3, 20_000, bipolar=False) for _ in "xy")
    encoder, F = encoder.double(), torch.randn(20_000, dtype=torch.float64)
    inverse, x = hd.InverseTransform(encoder), torch.tensor([[0.4, 0.7]]).double().requires_grad_()
    slope = torch.autograd.grad(inverse(F, x).sum(), x)[0][0]
    assert_close(torch.cat([inverse(F, x, (1, 0)), inverse(F, x, (0, 1))]), slope)
    line = torch.stack([torch.full((400,), 0.4), (torch.arange(400) + 0.5) / 400], 1)
    near(inverse(F, x, (1, -1)), inverse(F, line, (1, 0)).mean(), 1e-3)


@pytest.mark.parametrize(
    "distribution",
    [
        td.Normal(0.5, 0.1),
        td.Beta(2.0, 5.0),
        td.Normal(0.3, 1e-5),
        td.MultivariateNormal(torch.tensor([0.5, 0.4]), 0.006 * torch.eye(2)),
    ],
)
def test_a_distribution_transforms_like_its_samples(distribution):
    parts = [hd.IntervalEncoder(0, 1, 0.2, 2000) for _ in range(distribution.event_shape.numel())]
    transform = hd.Transform(parts[0] if len(parts) == 1 else hd.ProductEncoder(parts))
    P = transform.of_distribution(distribution)
    assert hd.mmd(P, transform(distribution.sample((50_000,)))) < 0.03 * hd.mmd(P, 0 * P)


def test_symbols_and_finite_sets():
    symbols = hd.SymbolEncoder(3, D)
    P = hd.Transform(symbols).of_distribution(td.Categorical(torch.tensor([0.2, 0.5, 0.3])))
    near(hd.InverseTransform(symbols)(P, [0, 1, 2]), [0.2, 0.5, 0.3], 0.01)
    finite = hd.FiniteSetEncoder(hd.SymbolEncoder(9, D), [2, 4, 7])
    F = hd.Transform(finite).of_function(lambda x: x / 7)
    near(hd.InverseTransform(finite)(F, [2, 4, 7]), [2 / 7, 4 / 7, 1], 0.01)


def test_batches_of_weighted_peaks_in_any_chunks(monkeypatch):
    encoder = hd.IntervalEncoder(0, 1, 0.05, 500)
    x, w = torch.rand(2, 3, 10), torch.randn(2, 3, 10)
    expected = (w[..., None] * encoder.normalized(x)).sum(-2)
    for chunk in (100, 25, 4):
        monkeypatch.setattr(encoder, "chunk_rows", lambda chunk=chunk: chunk)
        assert_close(hd.Transform(encoder)(x, w), expected, atol=1e-4, rtol=0)
    with pytest.raises(ValueError, match="weights must have shape"):
        hd.Transform(encoder)(x[0, 0], w[0, 0, :, None])


@pytest.mark.parametrize("periodic", [False, True])
def test_the_cumulative_shortcut_equals_the_sum_of_rows(periodic):
    encoder = hd.IntervalEncoder(0, 1, 0.1, 700, periodic=periodic).double()
    x, w = torch.randn(30_000, dtype=torch.float64) / 2, torch.rand(30_000, 2, dtype=torch.float64)
    expected = hd.packed.accumulate(encoder.packed(x), w / encoder.normalizer(x)[:, None], 700)
    assert_close(
        Points(encoder, x, True).sum(w), expected, atol=0.02, rtol=0
    )  # Of sums near 10,000.
    assert_close(
        encoder._sum_by_cells(x, w, False), hd.packed.accumulate(encoder.packed(x), w, 700)
    )
