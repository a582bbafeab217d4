"""Differential equations against their closed forms."""

import math

import pytest
import torch

import hdtorch as hd
from tests.checks import slow_except


def smooth(high, dim=2000, seed=0):
    return hd.IntervalEncoder(0, high, high, dim, bipolar=False, seed=seed)


@pytest.mark.parametrize("points", slow_except([100, 1500], [100, 1500, 4000]))
@pytest.mark.parametrize("options", [{}, {"normalized": True, "fit_intercept": False}])
def test_decay(points, options):
    equation = hd.DifferentialEquation(torch.linspace(0, 1, points), {1: 1, 0: 2})
    model = hd.RidgeRegressor(smooth(1), 1e-9, **options).fit([0.0], [1.0], equations=[equation])
    x = torch.linspace(0, 1, 333)
    assert (model(x) - (-2 * x).exp()).abs().max() < 1e-3


@pytest.mark.parametrize("points", [200, 1500])
def test_harmonic_oscillator(points):
    equation = hd.DifferentialEquation(torch.linspace(0, 1, points), {2: 1, 0: 64})
    start = hd.DifferentialEquation([0.0], {1: 1})
    model = hd.RidgeRegressor(smooth(1, 5000), 1e-9).fit([0.0], [1.0], equations=[equation, start])
    x = torch.linspace(0, 1, 333)
    assert (model(x) - (8 * x).cos()).abs().max() < 5e-3


def test_variable_coefficients_and_right_hand_side():
    equation = hd.DifferentialEquation(
        torch.linspace(0, 1, 300), {1: 1, 0: lambda x: 2 * x}, lambda x: 2 * x
    )
    model = hd.RidgeRegressor(smooth(1), 1e-9).fit([0.0], [3.0], equations=[equation])
    x = torch.linspace(0, 1, 50)
    assert (model(x) - 1 - 2 * (-(x**2)).exp()).abs().max() < 1e-3


@pytest.mark.parametrize("side", slow_except([25], [25, 45]))
def test_heat_equation(side):
    def exact(p):
        return (math.pi * p[:, 0]).sin() * (-0.1 * math.pi**2 * p[:, 1]).exp()

    grid = torch.cartesian_prod(*[torch.linspace(0, 1, side)] * 2)
    edge = grid[(grid[:, 0] == 0) | (grid[:, 0] == 1) | (grid[:, 1] == 0)]
    encoder = hd.ProductEncoder([smooth(1, 5000, 0), smooth(1, 5000, 1)])
    equation = hd.DifferentialEquation(grid, {(0, 1): 1, (2, 0): -0.1})
    model = hd.RidgeRegressor(encoder, 1e-9).fit(edge, exact(edge), equations=[equation])
    x = torch.rand(500, 2)
    assert (model(x) - exact(x)).abs().max() < 5e-3


def test_a_marginalised_equation_binds_the_integral_with_its_intercept():
    encoder = hd.ProductEncoder([smooth(1, seed=0), smooth(2, seed=1)])
    points = torch.stack([torch.linspace(0, 1, 40), torch.zeros(40)], 1)
    equation = hd.DifferentialEquation(points, {(0, -1): 1}, lambda p: 4 + p[:, 0])
    model = hd.RidgeRegressor(encoder, 1e-8).fit([[0.5, 1.0]], [7.0], equations=[equation])
    line = torch.stack([torch.full((400,), 0.3), (torch.arange(400) + 0.5) / 200], 1)
    assert abs(2 * model(line).mean() - 4.3) < 5e-3


def test_a_regulariser_bridges_a_gap():
    x = torch.tensor([0.0, 0.05, 0.95, 1.0])
    encoder = hd.IntervalEncoder(0, 1, 0.1, 5000, bipolar=False, seed=0)
    model = hd.RidgeRegressor(encoder, 1e-6, normalized=True, fit_intercept=False)
    assert abs(model.fit(x, torch.ones(4))([0.5])) < 0.1
    flat = hd.DifferentialEquation(torch.linspace(0, 1, 200), {1: 1})
    assert abs(model.fit(x, torch.ones(4), equations=[flat])([0.5]) - 1) < 0.1
