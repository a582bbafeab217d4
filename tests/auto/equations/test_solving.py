"""`solve_equations` against closed forms and SciPy. A warning fails a test that expects none."""

import math

import pytest
import torch

import hdtorch as hd
from benchmarks import equation_problems as problems
from benchmarks.equation_problems import KnownProblem, dirichlet, faces, laplacian, line, uniform
from hdtorch import Equation
from tests.checks import slow_except

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
UNIT = line(0, 1, 100)
LIMITS = dict(zip(problems.PROBLEMS, (1e-9, 1e-9, 1e-7, 1e-5, 1e-5, 1e-4, 1e-4, 1e-5, 1e-6, 1e-6)))
QUICK = "Poisson on a square", "Heat", "A clamped beam", "y′ = 10y"


def solve(*equations, **options):
    return hd.solve_equations(equations, seed=0, **options)


def value(points, target):
    return Equation(points, lambda x, u: u() - target)


@pytest.mark.parametrize("name", slow_except(QUICK, LIMITS))
def test_the_known_problems(name):
    problem = problems.PROBLEMS[name]()
    solution = problem.solve()
    assert problem.error(solution) < LIMITS[name]
    assert len(solution.residual_) == len(problem.equations) and solution.residual_.max() < 1e-5


def test_a_nonlinear_system_marches_from_its_initial_values():
    problem = problems.lotka_volterra(4.0, 200)
    assert problem.error(problem.solve()) < 1e-7


@pytest.mark.slow
def test_a_partial_equation_marches_too():
    """It grows by e³⁰, which no single basis holds."""

    def exact(x):
        return (math.pi * x[:, 0]).sin() * (30 * x[:, 1]).exp()

    grid = torch.cartesian_prod(line(0, 1, 16), line(0, 1, 100))
    law = Equation(grid, lambda x, u: u(0, 1) - u(2, 0) - (30 + math.pi**2) * u())
    start, sides = grid[grid[:, 1] == 0], grid[grid[:, 0] % 1 == 0]
    solution = solve(law, Equation(start, lambda x, u: u() - exact(x)), value(sides, 0))
    assert ((solution(grid) - exact(grid)) * (-30 * grid[:, 1]).exp()).abs().max() < 1e-3


def test_a_nonlinear_partial_equation():
    def exact(x):
        return 3 * problems.sines(x)

    def residual(x, u):
        return laplacian(u, 2) - 10 * (u() ** 3 - exact(x) ** 3) + 2 * math.pi**2 * exact(x)

    equations = dirichlet(uniform(600, 2), faces(200, 2), residual, exact)
    problem = KnownProblem(equations, exact, uniform(500, 2, 2))
    assert problem.error(problem.solve()) < 1e-9


@pytest.mark.parametrize("rate, start", [(30, 0.0), (-20, 1.0), (-50, 0.0)])
def test_steep_exponentials_keep_their_digits_in_either_direction(rate, start):
    solution = solve(Equation(UNIT, lambda t, u: u(1) - rate * u()), value([start], 1))
    exact = (rate * (UNIT - start)).exp()
    assert ((solution(UNIT) - exact).abs() / exact.clamp(min=1)).max() < 1e-5


def test_a_residual_that_is_not_defined_at_zero():
    t = line(0, 10, 200)
    solution = solve(Equation(t, lambda t, u: u(1) + u() * u().log()), value([0.0], 0.1))
    assert (solution(t) - 0.1 ** (-t).exp()).abs().max() < 1e-8


def test_units_do_not_matter():
    def exact(x):
        return 1e-12 * ((x - 1e9) / 5e3).cos()

    x = 1e9 + 1e4 * UNIT
    law = Equation(x, lambda x, u: 1e20 * (u(2) + u() / 5e3**2))
    solution = solve(law, Equation(x[[0, -1]], lambda x, u: u() - exact(x)))
    assert (solution(x) - exact(x)).abs().max() < 1e-21


@pytest.mark.slow
def test_outputs_of_very_different_sizes():
    def epidemic(y):
        infected = 0.3e-6 * y[0] * y[1]
        return [-infected, infected - 0.1 * y[1], 0.1 * y[1]]

    t, start = line(0, 160, 400), [1e6, 10.0, 0.0]
    law = Equation(t, lambda t, u: u(1) - torch.stack(epidemic(u().T), 1))
    solution = solve(law, value([0.0], torch.tensor(start)), outputs=3)
    exact = problems.integrated(epidemic, start, 160)(t)
    assert ((solution(t) - exact).abs() / (exact + 1)).max() < 1e-6


def test_a_guess_picks_the_upper_branch_of_bratus_problem():
    equations = Equation(UNIT, lambda x, u: u(2) + u().exp()), value([0.0, 1.0], 0)
    assert solve(*equations)([0.5]).item() == pytest.approx(0.140539, abs=1e-6)
    upper = solve(*equations, guess=lambda x: 16 * x * (1 - x))
    assert upper([0.5]).item() == pytest.approx(4.091467, abs=1e-6)


@pytest.mark.slow
def test_a_guess_does_not_keep_a_long_span_from_marching():
    t = line(0, 30, 400)
    law = Equation(t, lambda t, u: u(1) - u() * (1 - u()))
    solution = solve(law, value([0.0], 1e-6), guess=lambda t: t / 30)
    assert (solution(t) - (t - math.log(1e6 - 1)).sigmoid()).abs().max() < 1e-5


def test_a_constant_solution_gets_no_warning():
    solution = solve(Equation(UNIT, lambda x, u: u(2) + u() * u(1)), value([0.0, 1.0], 300))
    assert (solution(UNIT) - 300).abs().max() < 1e-8


def test_an_eigenvalue_is_an_unknown_without_data():
    law = Equation(UNIT, lambda x, u: u(2) + u["λ"] * u())
    slope = Equation([0.0], lambda x, u: u(1) - 1)
    solution = solve(law, value([0.0, 1.0], 0), slope, unknowns={"λ": 5})
    assert solution.unknowns_["λ"] == pytest.approx(math.pi**2, abs=1e-8)
    assert solution.errors_["λ"] < 1e-6


def test_linear_equations_of_the_ridge_fit_are_accepted():
    source = -2 * torch.ones(100)  # One value a point, so that no subset can be taken.
    law = hd.DifferentialEquation(UNIT, {2: 1}, source)
    solution = solve(law, hd.DifferentialEquation([0.0, 1.0], {0: 1}))
    assert (solution(UNIT) - UNIT * (1 - UNIT)).abs().max() < 1e-10


def test_a_regulariser_only_chooses_among_solutions():
    flat = hd.DifferentialEquation(UNIT, {1: 1}, regularizer=True)
    solution = solve(Equation(UNIT, lambda x, u: u(2) + 2), value([0.0], 0), flat)
    assert (solution(UNIT) - UNIT * (1 - UNIT)).abs().max() < 0.02
    assert solution.residual_[0] < 1e-6 < 0.1 < solution.residual_[2]


def test_weights_share_out_a_contradiction():
    heavy = Equation([0.0], lambda x, u: u() - 2, weight=3)
    with pytest.warns(UserWarning, match="equation 1 is missed.*equation 2 is missed"):
        solution = solve(Equation(UNIT, lambda x, u: u(1)), value([0.0], 1), heavy)
    assert solution([0.0]).item() == pytest.approx(1.75, abs=1e-3)


def test_a_contradiction_is_named_with_its_size():
    ends = Equation([0.0, 1.0], lambda x, u: u() - x)
    with pytest.warns(UserWarning, match="equation 0 is missed by") as caught:
        solution = solve(Equation(UNIT, lambda x, u: u(1)), ends)
    assert solution.residual_[0] > 0.1 and f"{solution.residual_[0]:.1e}" in str(caught[0].message)
    assert caught[0].filename == __file__


@pytest.mark.parametrize(
    "equations",
    [
        [Equation(UNIT, lambda x, u: u(2) + math.pi**2 * u() - 1), value([0.0, 1.0], 0)],
        [Equation(line(0, 10, 8), lambda x, u: u(1) - 3 * (3 * x).cos()), value([0.0], 0)],
        [
            Equation(UNIT, lambda x, u: u(2) - 1),
            Equation([0.0, 1.0], lambda x, u: u(1)),
            value([0.0], 300),
        ],
        [Equation(line(0, 1, 30), lambda x, u: u(1) - 100 * (100 * x).cos()), value([0.0], 1e5)],
        [Equation(2 * UNIT, lambda x, u: u(1) - u() ** 2), value([0.0], 1)],
    ],
    ids=[
        "resonance",
        "too few points",
        "no solution, in kelvin",
        "too few, with an offset",
        "a pole",
    ],
)
def test_what_cannot_be_solved_gets_a_warning(equations):
    with pytest.warns(UserWarning, match="is missed by"):
        solve(*equations)


@pytest.mark.slow
def test_a_shock_gets_a_warning():
    law, edge = problems.burgers(0.01 / math.pi).equations
    with pytest.warns(UserWarning, match="equation 0 is missed by"):
        solve(Equation(law.points[:400], law.residual), Equation(edge.points[:150], edge.residual))


@pytest.mark.parametrize(
    "equations",
    [
        [Equation(UNIT, lambda x, u: u(2) + u()), value([0.0], 1)],
        [Equation(UNIT, lambda x, u: u(1) - u())],
        [Equation(uniform(500, 2), lambda x, u: laplacian(u, 2) + 1)],
    ],
    ids=["one condition of two", "none", "no boundary"],
)
def test_a_lacking_condition_gets_a_warning_and_a_small_solution(equations):
    with pytest.warns(UserWarning, match="do not determine the solution"):
        solution = solve(*equations)
    assert solution(equations[0].points).abs().max() < 2


def test_the_zero_solution_gets_no_warning():
    assert not solve(Equation(UNIT, lambda x, u: u(2) - u()), value([0.0, 1.0], 0))(UNIT).any()
