"""`hd.solve_equations` beside `fastlsq` and a physics-informed network, on the same points."""

import argparse
import itertools
import time
import warnings
from collections.abc import Callable
from functools import cache, partial
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from benchmarks.equation_problems import INVERSE_PROBLEMS, PROBLEMS, KnownProblem
from benchmarks.printing import row
from benchmarks.timing import timed

# The terms of each linear equation, and the error that the trimmed `fastlsq` must reach.
LINEAR = {
    "Poisson on a square": ({(2, 0): 1, (0, 2): 1}, 1e-9),
    "Heat": ({(0, 1): 1, (2, 0): -0.1}, 1e-9),
    "Helmholtz, k = 20": ({(2, 0): 1, (0, 2): 1, (0, 0): 400}, 1e-7),
}
RACED = (*LINEAR, "Burgers' travelling front, ν = 0.05", "Lotka–Volterra, four periods")
SCALES, FEWER_FEATURES = (1, 2, 4, 8, 12, 16, 24), (64, 128, 256, 512, 1024)


class LinearProblem:
    """A problem with given boundary values, in the form that `fastlsq` takes."""

    dim = 2

    def __init__(self, problem: KnownProblem, terms: dict[tuple[int, int], float]) -> None:
        self.problem, self.terms = problem, terms

    def get_train_data(self, n_pde: int, n_bc: int) -> tuple[Tensor, Tensor, Tensor]:
        law, edge = self.problem.equations
        source = -law.residual(law.points, lambda *order: torch.zeros(len(law.points)))
        return law.points, edge.points, source[:, None]

    def build(self, solver: Any, x: Tensor, edge: Tensor, source: Tensor) -> tuple[Tensor, Tensor]:
        basis, held = solver.basis, solver.basis.cache(x)
        law = sum(c * basis.derivative(x, order, cache=held) for order, c in self.terms.items())
        values = self.problem.exact(edge)[:, None]  # It is weighted as in its own examples.
        return torch.cat([law, 100 * basis.evaluate(edge)]), torch.cat([source, 100 * values])


def by_fastlsq(name: str, problem: KnownProblem) -> list[tuple[float, float]]:
    """The error and the seconds with its defaults, and with QR on the fewest features that do.

    The true solution picks its scale and that number, and the time for this is not counted.
    """
    import fastlsq

    terms, target = LINEAR[name]

    def at_best_scale(**options: Any) -> tuple[float, float]:
        def run(scale: float) -> tuple[float, float]:
            torch.manual_seed(0)
            solve = partial(fastlsq.solve_linear, return_metrics=False, verbose=False, **options)
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # Of the rank, at every solve by QR.
                seconds, found = timed(lambda: solve(LinearProblem(problem, terms), scale=scale))
            return problem.error(found["u_fn"]), seconds

        errors, seconds = zip(*map(run, SCALES))
        return min(errors), min(seconds)

    torch.set_default_dtype(torch.float64)
    try:
        trimmed = (at_best_scale(n_blocks=1, hidden_size=n, method="qr") for n in FEWER_FEATURES)
        return [at_best_scale(), next(found for found in trimmed if found[0] < target)]
    finally:
        torch.set_default_dtype(torch.float32)


def by_network(problem: KnownProblem, seconds: float) -> float:
    """The error of a tanh network after Adam for a third of the time, and L-BFGS for the rest."""
    torch.manual_seed(0)
    points = [torch.as_tensor(e.points, dtype=torch.float64) for e in problem.equations]
    table = torch.cat([x.view(len(x), -1) for x in points])
    widths = [table.shape[1], 32, 32, 32, problem.outputs]
    layers = [m for pair in itertools.pairwise(widths) for m in (nn.Linear(*pair), nn.Tanh())]
    net, centre, spread = nn.Sequential(*layers[:-1]).double(), table.mean(0), table.std(0)

    def model(x: Tensor) -> Tensor:
        return net((x.view(len(x), -1) - centre) / spread)

    def squares(residual: Callable[..., Tensor], x: Tensor) -> Tensor:
        leaf = x.view(len(x), -1).clone().requires_grad_()

        @cache
        def gradient(order: tuple[int, ...]) -> Tensor:
            totals = derivative(order).sum(0)
            return torch.stack(
                [torch.autograd.grad(t, leaf, create_graph=True)[0] for t in totals], 2
            )

        @cache
        def derivative(order: tuple[int, ...]) -> Tensor:
            j = next((j for j, o in enumerate(order) if o), None)
            lower = tuple(o - (i == j) for i, o in enumerate(order))
            return model(leaf) if j is None else gradient(lower)[:, j]

        origin = (0,) * leaf.shape[1]
        return residual(x, lambda *o: derivative(o or origin).squeeze(1)).square().mean()

    def loss() -> Tensor:
        law, *conditions = (squares(e.residual, x) for e, x in zip(problem.equations, points))
        return law / unit + 10 * sum(conditions)

    def step() -> Tensor:
        net.zero_grad()
        (value := loss()).backward()
        return value

    unit = max(float(squares(problem.equations[0].residual, points[0]).detach()), 1.0)
    adam = torch.optim.Adam(net.parameters(), 3e-3)
    options = {"max_iter": 10, "history_size": 50, "tolerance_grad": 0, "tolerance_change": 0}
    lbfgs = torch.optim.LBFGS(net.parameters(), line_search_fn="strong_wolfe", **options)
    start = time.perf_counter()
    while (used := time.perf_counter() - start) < seconds:
        (adam if used < seconds / 3 else lbfgs).step(step)
    return problem.error(model)


def equations(args: argparse.Namespace) -> None:
    """The worst error over three seeds, and the median time."""
    peers = "`fastlsq`'s error", "Seconds", "Trimmed", "Seconds", "A network's error"
    row("Problem", "Error", "Miss", "Warned", "Seconds", *peers, header=True)
    for name, make in PROBLEMS.items():
        if not name.startswith(tuple(args.equations)):
            continue
        problem = make()
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            runs = [timed(partial(problem.solve, seed)) for seed in range(min(args.seeds, 3))]
        seconds = float(np.median([run[0] for run in runs]))
        error = max(problem.error(solution) for _, solution in runs)
        miss = max(float(solution.residual_.max()) for _, solution in runs)
        found = by_fastlsq(name, problem) if name in LINEAR else []
        linear = [cell for e, s in found for cell in (f"{e:.0e}", f"{s:.2f}")] or ["–"] * 4
        network = f"{by_network(problem, 10 * seconds):.0e}" if name in RACED else "–"
        row(name, f"{error:.0e}", f"{miss:.0e}", len(caught), f"{seconds:.2f}", *linear, network)


def unknowns(args: argparse.Namespace) -> None:
    names = "Problem", "Unknown", "Relative error", "Within one standard error", "Within two"
    row(*names, "Warned", "Seconds", header=True)
    for name, make in INVERSE_PROBLEMS.items():
        problem = make()
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            seconds, found = zip(*(timed(partial(problem.solve, s)) for s in range(args.draws)))
        for unknown, truth in problem.truth.items():
            errors = np.array([abs(solution.unknowns_[unknown] - truth) for solution in found])
            scores = errors / [solution.errors_[unknown] for solution in found]
            relative = f"{np.sqrt(np.mean(errors**2)) / truth:.1%}"
            shares = (f"{np.mean(scores <= z):.0%}" for z in (1, 2))
            row(name, unknown, relative, *shares, len(caught), f"{np.median(seconds):.1f}")
