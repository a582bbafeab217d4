"""How far the residuals of a solution leave its values and its unknowns open."""

import math

import torch
from torch import Tensor

from hdtorch.auto.equations.newton import Candidate, LinearStep

# The constants are judgements, tried on the problems of benchmarks/equations.py.
_POWER_STEPS = 3  # The worst mode stands far out wherever it matters.
# Of the equations and of the data. The basis may hold a second solution less well than the first.
_LEAST_MISS, _LEAST_NOISE = 1e-7, 1e-4
_NOISE_SHARE = 0.1  # Noise always leaves u somewhat open, so only this share of it counts.
_CURRENT = 0.01  # A step from a function with a smaller miss has the solution's scales.
_MOST_NORM = 10.0  # Of the weights of a change, relative to those of the solution.


class Sensitivity:
    """The greatest change in u that would leave the misses about as small as they are.

    It is large where a condition is lacking, or where the equations amplify small errors. The
    power method finds it, as the first singular vector of φ R⁻¹. An `uncertainty` under
    `harmless` may be overstated.
    """

    def __init__(self, found: Candidate, harmless: float = 0.0) -> None:
        near, miss = found.near, found.near.miss(soft=False)
        system, allowed = near.sample.system, max(miss, _LEAST_MISS)
        if system.observations:
            noise = max(near.miss(soft=True) / math.sqrt(system.observations), _LEAST_NOISE)
            allowed = _NOISE_SHARE * system.soft_weight * noise
        # The last step's factor spares another one. With its smaller ridge it can only overstate.
        self.step, mode = found.step, _worst_mode(found.step)
        before = found.step.near
        is_current = before.miss(soft=False) < _CURRENT and (near.sizes < 2 * before.sizes).all()
        if not (is_current and allowed * relative_size(found, mode) < harmless):
            norm = max(float((found.weights.norm(dim=1) / near.sizes).norm()), 1.0)
            ridge = max(allowed / (_MOST_NORM * norm), found.step.ridge)
            self.step = LinearStep(near, found.step.features, found.basis.dim, ridge)
            mode = _worst_mode(self.step)
        amplification = relative_size(found, mode)
        self.weights = miss * mode  # Of the change, [outputs, D].
        self.error = miss * amplification  # Its relative size.
        self.uncertainty = allowed * amplification  # The same for the miss that is `allowed`.


def _worst_mode(step: LinearStep) -> Tensor:
    """The weights of the largest function that changes the scaled residuals by a norm of 1."""
    points = step.near.sample.points
    ones, origin = points.new_ones(len(points), 1, 1), (0,) * points.shape[1]
    features = step.features.operator(slice(None), {origin: ones}).flatten(1)
    pull = torch.arange(len(step.triangle), device=points.device).to(points).square().cos()[:, None]
    for _ in range(_POWER_STEPS):
        unit = torch.linalg.solve_triangular(step.triangle.T, pull, upper=False)
        change = torch.linalg.solve_triangular(step.triangle, unit / unit.norm(), upper=True)
        weights = change[: step.weight_count].view(-1, step.dim)
        pull = torch.zeros_like(change)
        pull[: step.weight_count] = (weights @ features.T @ features).view(-1, 1)
    return step.weights(change[:, 0])


def relative_size(found: Candidate, weights: Tensor) -> float:
    """The root mean square of a function in the basis of `found`, relative to the solution's."""
    points = found.near.sample.points
    values = found.step.features.derivative(weights, (0,) * points.shape[1]) / found.near.sizes
    size = float(values.norm()) / math.sqrt(len(points))
    return size if math.isfinite(size) else math.inf


def standard_errors(found: Candidate) -> Tensor:
    """Of the unknowns, from the noise of the observations and the misses of the equations.

    The noise counts with the greater of two estimates: the classical one, and the sandwich (HC2),
    which also holds where the noise varies. The observations are the last constraint.
    """
    step, near = found.step, found.near
    picks = step.triangle.new_zeros(len(step.triangle), len(near.unknowns))
    picks[step.weight_count :].fill_diagonal_(1)
    directions = torch.linalg.solve_triangular(step.triangle.T, picks, upper=False)
    influence = _rows_of_q(step, directions)  # Of each row's target on each unknown.
    count = near.row_scales[-1].numel() if near.sample.system.observations else 0
    of_equations, of_data = influence[: step.rows].tensor_split([step.rows - count])
    numerical = of_equations.square().sum(0) + influence[step.rows :].square().sum(0)
    variances = numerical * near.miss(soft=False) ** 2
    if count:
        squares = (near.tangents[-1].residual * step.near.row_scales[-1]).flatten().square()
        freedom = (1 - leverages(found)).flatten().clamp(min=1e-6)
        classical = influence.square().sum(0) * squares.sum() / freedom.sum()
        variances += torch.maximum(classical, (squares / freedom) @ of_data.square())
    return variances.sqrt() * step.unknown_units


def leverages(found: Candidate) -> Tensor:
    """How much each observation decides its own fitted value, [n, observed outputs]."""
    step, near = found.step, found.step.near
    batch, scale = near.sample.batches[-1], near.row_scales[-1]
    slopes = {o: s * scale[:, :, None] * near.sizes for o, s in near.tangents[-1].slopes.items()}
    rows = step.features.operator(slice(batch.start, None), slopes).reshape(scale.numel(), -1)
    rows = torch.constant_pad_nd(rows, [0, len(near.unknowns)])
    of_q = torch.linalg.solve_triangular(step.triangle, rows, upper=True, left=False)
    return of_q.square().sum(1).view_as(scale)


def _rows_of_q(step: LinearStep, directions: Tensor) -> Tensor:
    """Q @ directions, for the thin Q of the step."""
    padded = torch.constant_pad_nd(directions, [0, 0, 0, step.rows])
    return torch.ormqr(step.reflectors, step.tau, padded) if directions.numel() else padded
