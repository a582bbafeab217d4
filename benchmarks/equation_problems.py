"""Differential equations with known solutions. Each comes with points that a user might pick."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy.integrate import solve_ivp
from torch import Tensor

import hdtorch as hd

Function = Callable[[Tensor], Tensor]
LOTKA_VOLTERRA = {"a": 1.5, "b": 1.0, "c": 3.0, "d": 1.0}  # A period takes about 3.4.


class KnownProblem(NamedTuple):
    equations: list[hd.Equation]
    exact: Function
    test_points: Tensor
    outputs: int = 1

    def solve(self, seed: int = 0) -> hd.EquationSolution:
        return hd.solve_equations(self.equations, outputs=self.outputs, seed=seed)

    def error(self, solution: Function) -> float:
        """The relative L² error, at points that no solver has seen."""
        with torch.no_grad():
            exact = self.exact(self.test_points)
            return float((solution(self.test_points).view_as(exact) - exact).norm() / exact.norm())


def line(low: float, high: float, count: int) -> Tensor:
    return torch.linspace(low, high, count, dtype=torch.float64)


def uniform(count: int, width: int, seed: int = 0) -> Tensor:
    generator = torch.Generator().manual_seed(seed)
    return torch.rand(count, width, generator=generator, dtype=torch.float64)


def faces(count: int, width: int) -> Tensor:
    """Random points on the faces of the unit cube."""
    points, rows = uniform(count, width, 1), torch.arange(count)
    points[rows, rows % width] = (rows // width % 2).double()
    return points


def start_and_sides(count: int) -> Tensor:
    """The faces of the unit square of (x, t), less that at t = 1."""
    points = faces(count, 2)
    return points[points[:, 1] < 1]


def laplacian(u: Any, width: int) -> Tensor:
    return sum(u(*(2 * (i == j) for i in range(width))) for j in range(width))  # type: ignore[return-value]


def dirichlet(inside: Tensor, edge: Tensor, residual: Any, exact: Function) -> list[hd.Equation]:
    return [hd.Equation(inside, residual), hd.Equation(edge, lambda x, u: u() - exact(x))]


def sines(x: Tensor) -> Tensor:
    return (math.pi * x).sin().prod(1)


def poisson(width: int = 2, count: int = 2000) -> KnownProblem:
    def exact(x: Tensor) -> Tensor:
        return sines(x) if width == 2 else (math.pi / 2 * x).sin().sum(1) + x.mean(1).exp()

    def source(x: Tensor) -> Tensor:
        if width == 2:
            return -2 * math.pi**2 * sines(x)
        return x.mean(1).exp() / width - math.pi**2 / 4 * (math.pi / 2 * x).sin().sum(1)

    inside, edge = uniform(count, width), faces(count * width // 10, width)
    equations = dirichlet(inside, edge, lambda x, u: laplacian(u, width) - source(x), exact)
    return KnownProblem(equations, exact, uniform(5000, width, 2))


def heat() -> KnownProblem:
    def exact(x: Tensor) -> Tensor:
        return (math.pi * x[:, 0]).sin() * (-0.1 * math.pi**2 * x[:, 1]).exp()

    def residual(x: Tensor, u: Any) -> Tensor:
        return u(0, 1) - 0.1 * u(2, 0)

    equations = dirichlet(uniform(2000, 2), start_and_sides(400), residual, exact)
    return KnownProblem(equations, exact, uniform(5000, 2, 2))


def helmholtz(k: float = 20.0) -> KnownProblem:
    def exact(x: Tensor) -> Tensor:
        return (k * x).sin().prod(1)

    def residual(x: Tensor, u: Any) -> Tensor:
        return laplacian(u, 2) + k**2 * (u() + exact(x))

    equations = dirichlet(uniform(2000, 2), faces(400, 2), residual, exact)
    return KnownProblem(equations, exact, uniform(5000, 2, 2))


def ring() -> KnownProblem:
    """Poisson's equation between the radii 0.5 and 1, with the outward slope given outside."""

    def polar(radii: Tensor | float, turns: Tensor) -> Tensor:
        return torch.stack([radii * (math.tau * turns).cos(), radii * (math.tau * turns).sin()], 1)

    def inside(count: int, seed: int) -> Tensor:
        areas, turns = uniform(count, 2, seed).T
        return polar((0.25 + 0.75 * areas).sqrt(), turns)

    def exact(x: Tensor) -> Tensor:  # Its logarithm has a pole in the hole.
        return x.norm(dim=1).log() + (2 * x[:, 0]).sin() * x[:, 1].cos()

    def outward(x: Tensor, u: Any) -> Tensor:
        a, b = x.T
        slope = 1 + 2 * a * (2 * a).cos() * b.cos() - b * (2 * a).sin() * b.sin()
        return a * u(1, 0) + b * u(0, 1) - slope

    def residual(x: Tensor, u: Any) -> Tensor:
        return laplacian(u, 2) + 5 * (2 * x[:, 0]).sin() * x[:, 1].cos()

    turns = line(0, 1, 201)[:-1]
    equations = dirichlet(inside(2000, 0), polar(0.5, turns), residual, exact)
    equations.append(hd.Equation(polar(1.0, turns), outward))
    return KnownProblem(equations, exact, inside(5000, 2))


def burgers(viscosity: float = 0.05) -> KnownProblem:
    """From −sin(πx) on [−1, 1], which steepens into a front. The solution is Cole and Hopf's."""
    nodes = line(-3, 3, 3001)

    def exact(x: Tensor) -> Tensor:
        shifted = x[:, :1] - nodes * (16 * viscosity * x[:, 1:]).sqrt() * 2
        logs = -16 * nodes**2 - (math.pi * shifted).cos() / (math.tau * viscosity)
        return -((math.pi * shifted).sin() * logs.softmax(1)).sum(1)

    def widened(x: Tensor) -> Tensor:
        return torch.stack([2 * x[:, 0] - 1, x[:, 1]], 1)

    def residual(x: Tensor, u: Any) -> Tensor:
        return u(0, 1) + u() * u(1, 0) - viscosity * u(2, 0)

    inside, edge = widened(uniform(4000, 2)), widened(start_and_sides(800))
    equations = dirichlet(inside, edge, residual, lambda x: -(math.pi * x[:, 0]).sin())
    return KnownProblem(equations, exact, widened(uniform(2000, 2, 2)))


def travelling_front(viscosity: float = 0.05) -> KnownProblem:
    """Burgers' equation on [−1, 1], with a front that moves."""

    def exact(x: Tensor) -> Tensor:
        return 0.5 - 0.5 * ((x[:, 0] - 0.5 * x[:, 1] + 0.25) / (4 * viscosity)).tanh()

    law, edge = (problem := burgers(viscosity)).equations
    return KnownProblem(dirichlet(law.points, edge.points, law.residual, exact), exact, problem[2])


def integrated(slope: Callable[[Any], Any], start: list[float], span: float) -> Function:
    found = solve_ivp(
        lambda t, y: slope(y), (0, span), start, "DOP853", dense_output=True, rtol=1e-13, atol=1e-13
    )
    return lambda t: torch.from_numpy(np.ascontiguousarray(found.sol(t.numpy()).T))


def predation(y: Any, a: Any, b: Any, c: Any, d: Any) -> list[Any]:
    return [a * y[0] - b * y[0] * y[1], d * y[0] * y[1] - c * y[1]]


def lotka_volterra(span: float = 15.0, count: int = 600) -> KnownProblem:
    def residual(t: Tensor, u: Any) -> Tensor:
        return u(1) - torch.stack(predation(u().T, **LOTKA_VOLTERRA), 1)

    exact = integrated(lambda y: predation(y, **LOTKA_VOLTERRA), [1.0, 1.0], span)
    equations = [
        hd.Equation(line(0, span, count), residual),
        hd.Equation([0.0], lambda t, u: u() - 1),
    ]
    return KnownProblem(equations, exact, span * uniform(2000, 1, 2)[:, 0], outputs=2)


def beam() -> KnownProblem:
    """Clamped at both ends, under an even load."""
    equations = [
        hd.Equation(line(0, 1, 100), lambda x, u: u(4) - 24),
        hd.Equation([0.0, 1.0], lambda x, u: torch.stack([u(), u(1)], 1)),
    ]
    return KnownProblem(equations, lambda x: (x * (1 - x)) ** 2, uniform(2000, 1, 2)[:, 0])


def growth(rate: float = 10.0) -> KnownProblem:
    equations = [
        hd.Equation(line(0, 1, 100), lambda t, u: u(1) - rate * u()),
        hd.Equation([0.0], lambda t, u: u() - 1),
    ]
    return KnownProblem(equations, lambda t: (rate * t).exp(), uniform(2000, 1, 2)[:, 0])


PROBLEMS: dict[str, Callable[[], KnownProblem]] = {
    "Poisson on a square": poisson,
    "Heat": heat,
    "Helmholtz, k = 20": helmholtz,
    "Poisson in five dimensions": lambda: poisson(5, 4000),
    "Poisson on a ring, with a Neumann edge": ring,
    "Burgers' travelling front, ν = 0.05": travelling_front,
    "Burgers from a sine, ν = 0.05": burgers,
    "Lotka–Volterra, four periods": lotka_volterra,
    "A clamped beam": beam,
    "y′ = 10y": growth,
    "Burgers from a sine, ν = 0.01/π": lambda: burgers(0.01 / math.pi),
}


class InverseProblem(NamedTuple):
    """Equations with unknown constants, and exact values from which to draw noisy ones."""

    equations: list[hd.Equation]
    x: Tensor
    y: Tensor
    noise: float
    truth: dict[str, float]

    def solve(self, seed: int = 0) -> hd.EquationSolution:
        """For one draw of the noise. Each first guess is 1."""
        generator = torch.Generator().manual_seed(seed)
        y = self.y + self.noise * torch.randn(self.y.shape, generator=generator, dtype=self.y.dtype)
        options = {"outputs": y[0].numel(), "unknowns": dict.fromkeys(self.truth, 1.0)}
        return hd.solve_equations(self.equations, self.x, y, seed=seed, **options)


def predation_rates() -> InverseProblem:
    """Three periods, whose initial values are unknown too."""

    def residual(t: Tensor, u: Any) -> Tensor:
        return u(1) - torch.stack(predation(u().T, u["a"], 1.0, u["c"], 1.0), 1)

    x, truth = line(0, 10, 60), {name: LOTKA_VOLTERRA[name] for name in "ac"}
    exact = lotka_volterra(10.0).exact
    return InverseProblem([hd.Equation(line(0, 10, 400), residual)], x, exact(x), 0.1, truth)


def damped_spring() -> InverseProblem:
    law = hd.Equation(line(0, 6, 200), lambda t, u: u(2) + u["damping"] * u(1) + u["spring"] * u())
    x, truth = line(0, 6, 40), {"damping": 0.6, "spring": 9.09}
    return InverseProblem([law], x, (-0.3 * x).exp() * (3 * x).cos(), 0.05, truth)


def diffusivity() -> InverseProblem:
    """A rod with cold ends, whose first temperatures are unknown too."""
    sides, x = faces(400, 2)[::2], uniform(100, 2, 3)
    law = hd.Equation(uniform(1000, 2), lambda x, u: u(0, 1) - u["diffusivity"] * u(2, 0))
    equations = [law, hd.Equation(sides, lambda x, u: u())]
    return InverseProblem(equations, x, heat().exact(x), 0.02, {"diffusivity": 0.1})


INVERSE_PROBLEMS: dict[str, Callable[[], InverseProblem]] = {
    "Two rates of Lotka–Volterra": predation_rates,
    "A damped spring": damped_spring,
    "The diffusivity of a rod": diffusivity,
}
