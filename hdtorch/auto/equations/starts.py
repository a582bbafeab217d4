"""The function that the steps begin from."""

from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from hdtorch.auto.equations.collocation import Collocation, evenly
from hdtorch.auto.equations.constraints import EquationSystem, matching
from hdtorch.auto.equations.newton import Iterate, LinearStep, linear_targets
from hdtorch.auto.equations.search import Found, Search, Start, linearised_at

# The constants are judgements, tried on the problems of benchmarks/equations.py.
_SMOOTH_BAND, _SMOOTH_RIDGE = 0.05, 1e-3
_GUESS_TOLERANCE, _GUESS_WEIGHTS, _GUESS_POINTS = 1e-3, 512, 2048


def constant(value: float, outputs: int, unknowns: Tensor) -> Start:
    def at(points: Tensor) -> Iterate:
        ones = points.new_ones(len(points), outputs)
        return Iterate(lambda orders: ones * value * (not any(orders)), unknowns, ones[0] * value)

    return at


def from_conditions(search: Search, system: EquationSystem, unknowns: Tensor) -> Start:
    """A slowly varying function that roughly meets those equations that are linear."""
    linear = [c for c in system.constraints if c.is_linear and c.is_binding]
    zero = constant(0.0, system.outputs, unknowns)
    if system.is_linear:
        return zero
    if not linear:
        return constant(1.0, system.outputs, unknowns)
    waves = search.waves(system, search.first_spectrum()._replace(bandwidth=_SMOOTH_BAND))
    # Many copies of the frequency zero make a constant the cheapest function.
    waves = replace(waves, unit=torch.constant_pad_nd(waves.unit, [0, 0, 3 * len(waves.unit), 0]))
    sample = Collocation(replace(system, constraints=linear), waves.dim)
    near, _ = linearised_at(sample, zero)
    step = LinearStep(near, waves.at(sample.points), waves.dim, _SMOOTH_RIDGE)
    weights = step.weights(step.solve(linear_targets(near))[0])
    return lambda points: Iterate.of(waves.at(points), weights, unknowns)


def from_values(
    search: Search, system: EquationSystem, values: Callable[[Tensor], Tensor], unknowns: Tensor
) -> Found:
    """A function with derivatives, close to one that has only values [n, outputs]."""
    points = torch.cat([evenly(c.points, _GUESS_POINTS) for c in system.constraints])
    fitting = EquationSystem([matching("the guess", points, values(points))], system.outputs)
    most = _GUESS_WEIGHTS * system.outputs
    rough = replace(search, fixed=None, tolerance=_GUESS_TOLERANCE, most_weights=min(most, 2048))
    return rough.run(fitting, constant(0.0, system.outputs, unknowns))
