"""What `solve_equations` takes and refuses, and what its solution offers."""

import math

import pytest
import torch
from torch import nn
from torch.testing import assert_close

import hdtorch as hd
from benchmarks.equation_problems import growth, heat, line
from hdtorch import Equation
from tests.checks import exported, reloaded

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
T = line(0, 1, 50)
START = Equation([0.0], lambda t, u: u() - 1)


def decay(points=T, **options):
    law = Equation(points, lambda t, u: u(1) + u())
    return hd.solve_equations([law, START], **{"seed": 0, **options})


def test_derivatives_are_those_of_the_closed_form_and_of_autograd():
    problem = heat()
    solution, x = problem.solve(), problem.test_points[:20].clone().requires_grad_()
    exact, rate = problem.exact(x).detach(), -0.1 * math.pi**2
    assert_close(solution.derivative(x, (2, 1)), -(math.pi**2) * rate * exact, atol=1e-7, rtol=0)
    (gradient,) = torch.autograd.grad(solution(x).sum(), x)
    assert_close(gradient[:, 1], rate * exact, atol=1e-9, rtol=0)
    script = reloaded(torch.jit.script(solution))
    assert_close(script.derivative(x, [1, 0]), gradient[:, 0], atol=1e-9, rtol=0)
    for order in (1, (1, -1), (0.5, 1)):
        with pytest.raises((ValueError, TypeError), match="order"):
            solution.derivative(x, order)


@pytest.mark.parametrize("encoder", [None, hd.FourierEncoder(1, 100, 0.3, seed=0)])
def test_it_keeps_its_digits_when_cast_saved_and_shipped(encoder):
    problem = growth(10.0 if encoder is None else 2.0)
    solution = hd.solve_equations(problem.equations, encoder=encoder, seed=0)
    other = encoder and hd.FourierEncoder(1, 100, 0.3, seed=1)
    blank = hd.EquationSolution(1, encoder=other)
    with pytest.raises(RuntimeError, match="empty"):
        blank(T)
    blank.load_state_dict(solution.state_dict())
    assert torch.equal(blank.residual_, solution.residual_)
    shipped = reloaded(torch.jit.script(solution)), exported(solution, T).module()
    for module in (*shipped, blank, nn.Sequential(solution).half()):
        assert problem.error(module) < 1e-8
    assert blank(T.float()).dtype == torch.float32 and blank(T[:, None]).shape == T.shape
    assert encoder is None or encoder.weight.dtype == torch.float32


@pytest.mark.parametrize("points", [T.tolist(), T.numpy(), T[:, None], T.flip(0), T.repeat(2)])
def test_the_form_of_the_points_does_not_matter(points):
    assert_close(decay(points)(T), (-T).exp(), atol=1e-9, rtol=0)


@pytest.mark.parametrize(
    "setting", [torch.no_grad, torch.inference_mode, lambda: torch.autocast("cpu")]
)
def test_torchs_modes_do_not_matter(setting):
    with setting():
        solution = decay()
    assert torch.equal(solution(T), decay()(T))


def test_a_seed_repeats_the_solve_and_leaves_torchs_generator():
    state = torch.get_rng_state()
    assert torch.equal(decay()(T), decay()(T)) and not torch.equal(decay()(T), decay(seed=1)(T))
    assert torch.equal(state, torch.get_rng_state())


def test_a_residual_sees_its_own_points_only_and_may_change_them():
    seen = []

    def residual(t, u):
        seen.append(t.clone())
        t += 1
        return u(1).add_(u())

    solution = hd.solve_equations([Equation(line(0, 1, 200), residual), START], seed=0)
    assert torch.isin(torch.cat(seen), line(0, 1, 200)).all()
    assert_close(solution(T), (-T).exp(), atol=1e-9, rtol=0)


def test_two_points_are_not_taken_for_two_outputs():
    law = Equation(T, lambda x, u: u(2))
    with pytest.raises(ValueError, match="broadcasts"):
        hd.solve_equations([law, Equation([0.0, 1.0], lambda x, u: u() - x)], outputs=2)
    ends = Equation([0.0, 1.0], lambda x, u: u() - torch.tensor([[0.0, 1], [2, 5]]))
    assert_close(hd.solve_equations([law, ends], outputs=2)(T), torch.stack([2 * T, 1 + 4 * T], 1))


def test_an_unknown_may_act_at_one_point_only():
    ends = Equation(T, lambda t, u: (u(1) + u()) + (t == T[7]) * (u["k"] - u()) * 1e-3)
    with pytest.warns(UserWarning, match="do not determine"):
        assert "k" in hd.solve_equations([ends], unknowns={"k": 1}, seed=0).unknowns_


def test_an_order_of_minus_one_integrates_over_the_encoders_domain():
    encoder = hd.IntervalEncoder(0, 1, 1.0, 300, bipolar=False, seed=0)
    equations = [
        Equation(line(0, 1, 400), lambda t, u: u(1) - 1),
        Equation([0.0], lambda t, u: u(-1)),
    ]
    with pytest.raises(ValueError, match="only `encoder`"):
        hd.solve_equations(equations)
    assert_close(hd.solve_equations(equations, encoder=encoder)(T), T - 0.5, atol=2e-3, rtol=0)


@pytest.mark.parametrize(
    "points, residual, message",
    [
        (T[:, None], lambda t, u: u(1) - t, "broadcasts"),
        (T, lambda t, u: u() - u().mean(), "other points"),
        ([0.0, 1.0], lambda t, u: u() - u().flip(0), "other points"),
        (T, lambda t, u: u().detach() - t, "does not depend on u"),
        (T, lambda t, u: u().sum(), r"must be \[n\]"),
        (T, lambda t, u: 0.0, "real tensor"),
        (T, lambda t, u: u()[:, 1], "equation 0 failed for .* outputs=1"),
        (T, lambda t, u: u(1, 0), "an order for each of 1"),
        (T, lambda t, u: u["k"], "not among the unknowns"),
        (T, lambda t, u: u(1) - 1 / t, "equation 0 holds NaN or infinity at the point 0"),
        (T.log(), lambda t, u: u(), "points of equation 0 holds NaN"),
        ([], lambda t, u: u(), "not empty"),
        (torch.rand(9, 2), lambda t, u: u(), "same columns"),
        (T.clone().requires_grad_(), lambda t, u: u(), "requires a gradient"),
    ],
)
def test_a_bad_equation_is_refused_with_its_cause(points, residual, message):
    with pytest.raises(ValueError, match=message):
        hd.solve_equations([Equation(points, residual), START])


@pytest.mark.parametrize(
    "options, message",
    [
        ({"x": T}, "together"),
        ({"x": T, "y": T[:3]}, "y must have 50 rows"),
        ({"x": T, "y": T, "outputs": 2}, "`observed`"),
        ({"x": T, "y": T / 0}, "y holds NaN"),
        ({"x": torch.rand(50, 2), "y": T}, "x must have the 1 columns"),
        ({"unknowns": {"k": 1}}, "no equation depends on"),
        ({"unknowns": {"k": [1, 2]}}, "one number"),
        ({"encoder": hd.IntervalEncoder(0, 1, 1, 64)}, "cannot carry the order"),
        ({"guess": lambda t: t[:3]}, "guess must give"),
    ],
)
def test_bad_arguments_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        decay(**options)
