"""Encoders against their closed-form kernels. A kernel's noise is 1 / √D = 0.005 here."""

import math

import pytest
import torch
from torch.testing import assert_close

import hdtorch as hd
from tests.checks import NOISE, D, near


def triangle(d):
    return (1 - d.abs()).clamp(min=0)


def cosine_kernel(d):
    d = d.abs().clamp(max=1)
    turn = 2 * math.pi * d
    return (1 - d) * (2 + turn.cos()) / 8 + 3 * turn.sin() / (16 * math.pi)


def kernel(encoder, x):
    phi = encoder(x)
    return hd.inner(phi[0], phi)


@pytest.mark.parametrize("start", [0.13, -7.0, 1.7e9])
@pytest.mark.parametrize("bipolar, expected", [(True, triangle), (False, cosine_kernel)])
def test_interval_kernel_holds_beyond_the_bounds_too(start, bipolar, expected):
    d = torch.linspace(0, 2.5, 41, dtype=torch.float64)
    encoder = hd.IntervalEncoder(0, 1, 0.2, D, bipolar=bipolar)
    near(kernel(encoder, start + 0.2 * d), expected(d), NOISE if bipolar else NOISE / 2)


def test_periodic_kernel_wraps():
    x = torch.linspace(0, 3, 61)
    encoder = hd.IntervalEncoder(0, 1, 0.26, D, periodic=True)
    assert encoder.length_scale == 0.25
    near(kernel(encoder, x), triangle(((x + 0.5) % 1 - 0.5) / 0.25))


@pytest.mark.parametrize("bipolar", [True, False])
def test_product_of_kernels_and_normalisers(bipolar):
    parts = [
        hd.IntervalEncoder(0, 1, 0.5, D, bipolar=bipolar),
        hd.IntervalEncoder(0, 1, 0.5, D),
        hd.SymbolEncoder(2, D),
    ]
    x = torch.tensor([[0.1, 0.1, 0], [0.35, 0.35, 0], [0.2, 0.5, 0], [0.1, 0.1, 1]])
    d = (x - x[0]) / 0.5
    first = triangle if bipolar else cosine_kernel
    encoder = hd.ProductEncoder(parts)
    near(kernel(encoder, x), first(d[:, 0]) * triangle(d[:, 1]) * (x[:, 2] == 0))
    assert_close(encoder.normalized(x), math.prod(p.normalized(c) for p, c in zip(parts, x.T)))


@pytest.mark.parametrize("scale", [0.004, 0.1, 0.37, 1.0, 5.0])
@pytest.mark.parametrize("bipolar, expected", [(True, triangle), (False, cosine_kernel)])
def test_unit_mass_up_to_the_ends(scale, bipolar, expected):
    encoder = hd.IntervalEncoder(2, 3, scale, 8, bipolar=bipolar).double()
    grid = 2 + (torch.arange(50_000, dtype=torch.float64) + 0.5) / 50_000
    x = torch.tensor([2, 2.001, 2.03, 2.5, 2.9, 2.998, 3], dtype=torch.float64)
    k = expected((x[:, None] - grid) / scale)
    near((k / encoder.normalizer(grid)).mean(1) / encoder.normalizer(x), 1, 1e-3)
    assert_close(encoder.normalizer([-5, 9]), encoder.normalizer([2, 3]))


def test_ones_integrates_and_unbounded_norms_are_constant():
    encoder = hd.IntervalEncoder(0, 1, 0.3, D)
    near(hd.inner(encoder.ones(), encoder.normalized([0, 0.5, 1])), 1, 2.5 * NOISE)
    line = hd.IntervalEncoder(-math.inf, math.inf, 0.04, 8)
    near(line.normalizer([-1e9, 0]), 0.2, 1e-5)
    near(hd.IntervalEncoder(0, math.inf, 0.04, 8, bipolar=False).normalizer([50]), 0.1, 1e-5)
    with pytest.raises(ValueError, match="infinite"):
        line.ones()
    with pytest.raises(ValueError, match="FiniteSetEncoder"):
        hd.ProjectionEncoder(2, 8).ones()


def test_hashed_rows_are_independent():
    rows = torch.cat([hd.SymbolEncoder(300, D, seed=s).packed(torch.arange(300)) for s in range(3)])
    z = hd.packed.inner(rows, rows, D)[torch.ones(900, 900).triu(1) > 0] * math.sqrt(D)
    assert abs(z.std() - 1) < 0.01 and abs(z.mean()) < 0.01 and z.abs().max() < 5.5


def test_projection_fourier_and_sinusoid_kernels():
    angle = torch.linspace(0, math.pi, 9)
    x = torch.stack([angle.cos(), angle.sin()], 1)
    near(kernel(hd.ProjectionEncoder(2, D), x), 1 - 2 * angle / math.pi)
    gauss = (-((x - x[0]) / torch.tensor([0.7, 2])).square().sum(1) / 2).exp()
    near(kernel(hd.FourierEncoder(2, D, [0.7, 2]), x), gauss)
    series = sum(gauss ** (m * m) / m**2 for m in range(1, 999, 2)) * 8 / math.pi**2
    near(kernel(hd.FourierEncoder(2, D, [0.7, 2], bipolar=True), x), series)
    apart = (x - x[0]).square().sum(1)
    expected = (1 + (-2 * apart).exp() - 2 * math.exp(-2)) / 8
    near(kernel(hd.SinusoidEncoder(2, D), x), expected, NOISE / 2)


def arcsine(correlation):
    return 2 / math.pi * math.asin(correlation)


def test_ngram_similarity_follows_the_shared_grams():
    encoder = hd.NGramEncoder(0x110000, 3, D)
    text = "".join(chr(0x4E00 + i) for i in range(203))
    other = text[:102] + "".join(chr(0x400 + i) for i in range(101))
    near(kernel(encoder, [text, other, text[::-1]]), [1, arcsine(100 / 201), 0])
    # Short texts differ, and two-term sums share no tie pattern.
    near(kernel(encoder, ["a", "", "b", "ab", "a"]), [1, 0, 0, 0, 1])
    near(kernel(encoder, ["abcd", "wxyz"]), [1, 0])
    assert torch.equal(encoder.packed(["ab", text])[0], encoder.packed("ab"))
    with pytest.raises(ValueError, match="'x'"):
        hd.NGramEncoder("abc", 2, 8).tokenize(["ax"])


@pytest.mark.parametrize("fields", [2, 200, 201])
def test_record_similarity_follows_the_shared_fields(fields):
    x = torch.arange(fields).repeat(3, 1)
    x[1] += fields
    x[2, fields // 2 :] += fields
    values = hd.SymbolEncoder(2 * fields, D)
    encoder = hd.RecordEncoder(values, fields, seed=1)
    near(kernel(encoder, x), [1, 0, 0.25 if fields == 2 else arcsine(0.5)])

    class Unfused(torch.nn.Module):
        dim = D

        def forward(self, x):
            return values(x)

    assert torch.equal(hd.RecordEncoder(Unfused(), fields, seed=1).packed(x), encoder.packed(x))


def test_finite_set_has_unit_mass_and_keeps_the_varied_components():
    base, points = hd.FourierEncoder(3, 3000, bipolar=True), torch.randn(60, 3) + 2
    encoder = hd.FiniteSetEncoder(base, points, offset=0.04, keep=1000)
    delta = encoder.normalized(points)
    near((delta @ delta.T).mean(1) / 1000, 1, 1e-4)
    new = torch.randn(5, 3) + 2
    assert_close(encoder.normalizer(new), hd.inner(encoder(new), encoder.ones()))
    assert_close(encoder(points).var(0).sort().values, base(points).var(0).sort().values[-1000:])


@pytest.mark.parametrize("normalized", [True, False])
@pytest.mark.parametrize("order", [1, 2])
def test_derivatives_equal_differences(order, normalized):
    encoder = hd.IntervalEncoder(0, 1, 0.4, 200, bipolar=False, seed=0).double()
    x, h = torch.tensor([0.03, 0.41, 0.77, 1.3], dtype=torch.float64), 1e-7
    up, down = (encoder.derivative(x + s, order - 1, normalized) for s in (h, -h))
    assert_close(
        encoder.derivative(x, order, normalized), (up - down) / (2 * h), atol=1e-4, rtol=1e-5
    )


def test_dependent_encoders_are_refused():
    one = hd.IntervalEncoder(0, 1, 0.1, 64, seed=1)
    for other in (one, hd.IntervalEncoder(0, 2, 0.3, 64, seed=1)):
        with pytest.raises(ValueError, match="own seed"):
            hd.ProductEncoder([one, other])
        with pytest.raises(ValueError, match="own seed"):
            hd.GenerativeRegressor(hd.RecordEncoder(one, 3), other)
    mixed = hd.ProductEncoder(
        [hd.IntervalEncoder(0, 1, 1, D, seed=1), hd.SymbolEncoder(2, D, seed=1)]
    )
    near(mixed([0, 0]).mean(), 0)
