"""Differential equations against their closed forms."""

import math

import pytest
import torch

import hdtorch as hd
from tests.checks import slow_except

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
T = torch.linspace(0, 1, 100)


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
    flat = hd.DifferentialEquation(torch.linspace(0, 1, 200), {1: 1}, regularizer=True)
    assert abs(model.fit(x, torch.ones(4), equations=[flat])([0.5]) - 1) < 0.1


@pytest.mark.parametrize(
    "encoder, alpha, y, terms, message",
    [
        (smooth(1), 1e-9, [0.0, 0.0], {4: 1}, "equation 0 has the order 4"),
        (hd.IntervalEncoder(0, 1, 1, 2000, seed=0), 1e-9, [1.0], {1: 1, 0: 3}, "has the order 1"),
        (smooth(1), 0.1, [0.0, 0.0], {2: 1}, "equation 0 is missed by"),
        (smooth(1), 1e-9, [1.0], {1: 1, 0: -10}, "misses the data by"),
    ],
)
def test_a_failed_solve_is_told_unless_it_is_a_regulariser(encoder, alpha, y, terms, message):
    def fit(regularizer):
        equation = hd.DifferentialEquation(T, terms, 1.0, regularizer=regularizer)
        return hd.RidgeRegressor(encoder, alpha).fit([0.0, 1.0][: len(y)], y, [equation])

    with pytest.warns(UserWarning) as caught:
        told = fit(False)
    assert any(message in str(warning.message) for warning in caught)
    assert torch.equal(told(T), fit(True)(T))


def test_a_miss_between_the_points_is_told():
    grid = torch.cartesian_prod(*[torch.linspace(0, 1, 12)] * 2)
    edge = grid[((grid == 0) | (grid == 1)).any(1)]
    parts = [hd.IntervalEncoder(0, 1, 0.4, 2000, bipolar=False, seed=seed) for seed in (0, 1)]
    poisson = hd.DifferentialEquation(grid, {(2, 0): 1, (0, 2): 1}, -1.0)
    with pytest.warns(UserWarning, match="equation 0 is missed by"):
        hd.RidgeRegressor(hd.ProductEncoder(parts), 1e-9).fit(edge, 0 * edge[:, 0], [poisson])


@pytest.mark.parametrize("dim", [150, 2000])
def test_noise_is_no_miss_but_data_of_another_law_is(dim):
    noise = 0.05 * torch.randn(100, generator=torch.Generator().manual_seed(0))
    decay = hd.DifferentialEquation(T, {1: 1, 0: 2}, weight=1e5)
    model = hd.RidgeRegressor(smooth(1, dim), 1e-6)
    assert (model.fit(T, (-2 * T).exp() + noise, [decay])(T) - (-2 * T).exp()).abs().max() < 0.05
    with pytest.warns(UserWarning) as caught:
        model.fit(T, (6 * T).sin() + noise, [decay])
    assert any("misses the data" in str(warning.message) for warning in caught)


def test_values_may_be_imposed_on_an_encoder_without_derivatives():
    words = torch.arange(24).view(4, 6) * 5 % 7
    known = [hd.DifferentialEquation(x, {0: 1}, 2.0) for x in (words[2:3], words[3:, :4])]
    model = hd.RidgeRegressor(hd.NGramEncoder(8, 2, 640, seed=0), 1e-9)
    assert model.fit(words[:2], [0.0, 1.0], known)(words[2:3]).item() == pytest.approx(2, abs=1e-3)
