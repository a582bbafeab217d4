"""Unknown constants from noisy data, against SciPy's fit of the closed form."""

import numpy as np
import pytest
import torch
from scipy.optimize import curve_fit

import hdtorch as hd
from benchmarks.equation_problems import INVERSE_PROBLEMS, line, uniform

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
T, X = line(0, 5, 100), 5 * uniform(40, 1)[:, 0]
NOISE = torch.randn(40, 2, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
DECAY = hd.Equation(T, lambda t, u: u(1) + u["k"] * u())


def solve(equations, *data, **options):
    return hd.solve_equations(equations, *data, seed=0, **options)


@pytest.mark.parametrize("unit", [1.0, 1e-9])
def test_values_and_errors_are_those_of_least_squares_on_the_closed_form(unit):
    y = 50 / (1 + 24 * (-1.3 * X).exp()) + NOISE[:, 0]
    law = hd.Equation(T, lambda t, u: u(1) - u["r"] * u() * (1 - u() / u["K"]))
    found = solve([law], X, unit * y, unknowns={"r": 1, "K": 10 * unit})
    values, covariance = curve_fit(
        lambda t, r, K, c: K / (1 + c * np.exp(-r * t)), X.numpy(), y.numpy(), [1.3, 50, 24]
    )
    for name, value, error, scale in zip("rK", values, np.diag(covariance) ** 0.5, (1, unit)):
        assert abs(found.unknowns_[name] / scale - value) < 0.2 * error
        assert 0.95 < found.errors_[name] / scale / error < 1.4


def test_exact_data_gives_exact_values():
    found = solve([DECAY], X, 3 * (-0.7 * X).exp(), unknowns={"k": 10})
    assert found.unknowns_["k"] == pytest.approx(0.7, abs=1e-7)


def spring(t, u):
    return u(1) - torch.stack([u()[:, 1], -u["k"] * u()[:, 0]], 1)


def test_an_output_that_was_not_observed_follows_from_the_equations():
    y = (2 * X).sin() + 0.02 * NOISE[:, 0]
    found = solve([hd.Equation(T, spring)], X, y, outputs=2, observed=0, unknowns={"k": 1})
    assert abs(found.unknowns_["k"] - 4) < 3 * found.errors_["k"] < 0.1
    assert (found(T)[:, 1] - 2 * (2 * T).cos()).abs().max() < 0.1


def test_a_noisy_output_does_not_spoil_a_clean_one():
    y = torch.stack([(2 * X).sin(), 2 * (2 * X).cos()], 1) + NOISE * torch.tensor([0.002, 1.0])
    found = solve([hd.Equation(T, spring)], X, y, outputs=2, unknowns={"k": 1})
    assert abs(found.unknowns_["k"] - 4) < 3 * found.errors_["k"] < 0.01


def test_boundary_values_may_be_given_as_data():
    found = solve([hd.Equation(T, lambda t, u: u(2) + 2)], [0.0, 5.0], [0.0, 0.0])
    assert (found(T) - T * (5 - T)).abs().max() < 1e-7
    with pytest.warns(UserWarning, match="do not determine the solution"):
        solve([hd.Equation(T, lambda t, u: u(2) + u())], [0.0], [0.5])


@pytest.mark.parametrize("offset", [0, 300])
def test_a_wrong_equation_is_told(offset):
    with pytest.warns(UserWarning) as caught:
        solve([DECAY], X, offset + 0.3 * (2 * X).sin() + 0.01 * NOISE[:, 0], unknowns={"k": 1})
    assert any("misses the data of output 0" in str(warning.message) for warning in caught)


def test_unknowns_that_cannot_be_told_apart_are_named():
    law = hd.Equation(T, lambda t, u: u(1) + u["a"] * u["b"] * u())
    with pytest.warns(UserWarning, match="do not determine the unknown '[ab]'"):
        solve([law], X, (-0.7 * X).exp() + 0.01 * NOISE[:, 0], unknowns={"a": 1, "b": 1})


@pytest.mark.slow
@pytest.mark.parametrize("name", INVERSE_PROBLEMS)
def test_standard_errors_have_the_right_size(name):
    """With 10 draws, the scores' root mean square is within a factor of two of 1."""
    problem = INVERSE_PROBLEMS[name]()
    found, truth = [problem.solve(seed) for seed in range(10)], problem.truth
    scores = [(s.unknowns_[k] - truth[k]) / s.errors_[k] for s in found for k in truth]
    assert 0.5 < np.sqrt(np.mean(np.square(scores))) < 2
