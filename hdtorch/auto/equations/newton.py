"""Gauss–Newton steps in one basis.

Each step minimises ‖linearised residuals‖² + λ² ‖w‖² by a QR factorisation, since the normal
equations would lose half of the digits. A linear system needs one step. The first function may lie
in another basis, so a damped step blends the values of two functions, and not their weights.
"""

import math
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import torch
from torch import Tensor

from hdtorch._core.limits import require_memory
from hdtorch.auto.equations.bases import Basis, BasisAtPoints
from hdtorch.auto.equations.collocation import Collocation, Linearised
from hdtorch.auto.equations.constraints import Derivatives

# The constants are judgements, tried on the problems of benchmarks/equations.py.
_LEAST_RIDGE = 1e-15  # Relative to the norm of the matrix. Rounding is about as large.
_MOST_PENALTY, _NOISELESS_PENALTY = 0.3, 1e-3  # λ ‖w‖ as a share of the residuals' norm.
_SHORTEST_STEP = 1 / 64
_LEAST_GAIN = 0.1  # Steps end when one promises to remove less than this share of the residuals.


class LinearStep:
    """The factorised least-squares problem of one step.

    Its variables are the weights, in units of each output's size, and then the changes of the
    unknowns, in `unknown_units`. Its rows are the scaled residuals, and then the ridge.
    """

    def __init__(self, near: Linearised, features: BasisAtPoints, dim: int, ridge: float) -> None:
        self.near, self.features, self.dim = near, features, dim
        self.rows = sum(scale.numel() for scale in near.row_scales)
        self.weight_count = dim * len(near.sizes)
        columns = self.weight_count + len(near.unknowns)
        size = 32.0 * (self.rows + columns) * columns
        require_memory(size, f"least squares on {self.rows} residuals", near.sizes.device)
        matrix = near.sizes.new_zeros(self.rows + columns, columns)
        of_weights, of_unknowns = matrix[: self.rows].tensor_split([self.weight_count], 1)
        self._fill(of_weights, of_unknowns)
        norms = of_unknowns.norm(dim=0)
        self.unknown_units = 1 / norms.where(norms > 0, 1.0)
        of_unknowns *= self.unknown_units
        self.ridge = max(ridge, _LEAST_RIDGE * float(matrix.norm()), 1e-100)
        matrix[self.rows :].fill_diagonal_(self.ridge)
        self.reflectors, self.tau = torch.geqrf(matrix)
        self.triangle = self.reflectors[:columns].triu()

    def _fill(self, of_weights: Tensor, of_unknowns: Tensor) -> None:
        counts = [scale.numel() for scale in self.near.row_scales]
        blocks = zip(of_weights.split(counts), of_unknowns.split(counts), self.near.row_scales)
        for (batch, tangent, _), (weights, unknowns, scale) in zip(self.near, blocks):
            count, scale = batch.fitted, scale[:, :, None]
            unknowns.copy_((tangent.by_unknown[:count] * scale).flatten(0, 1))
            slopes = {o: s[:count] * scale * self.near.sizes for o, s in tangent.slopes.items()}
            if slopes:
                rows = slice(batch.start, batch.start + count)
                weights.copy_(self.features.operator(rows, slopes).reshape(weights.shape))

    def solve(self, targets: Tensor, of_ridge: Tensor | None = None) -> tuple[Tensor, float]:
        """The variables that best give the targets of the rows, and the norm of what is left."""
        columns = len(self.triangle)
        padded = torch.cat([targets, targets.new_zeros(columns) if of_ridge is None else of_ridge])
        turned = torch.ormqr(self.reflectors, self.tau, padded[:, None], transpose=True)
        found = torch.linalg.solve_triangular(self.triangle, turned[:columns], upper=True)
        return found[:, 0], float(turned[columns:].norm())

    def weights(self, variables: Tensor) -> Tensor:
        """[outputs, D], in the units of u."""
        return variables[: self.weight_count].view(-1, self.dim) * self.near.sizes[:, None]

    def iterate(self, variables: Tensor) -> "Iterate":
        unknowns = self.near.unknowns + variables[self.weight_count :] * self.unknown_units
        return Iterate.of(self.features, self.weights(variables), unknowns)


class Iterate(NamedTuple):
    """A function at the points of a collocation, with values for the unknowns."""

    derivatives: Derivatives
    unknowns: Tensor
    norms: Tensor  # Of each output's weights. For a blend it is an upper bound.

    @classmethod
    def of(cls, features: BasisAtPoints, weights: Tensor, unknowns: Tensor) -> "Iterate":
        derivatives = cache(lambda orders: features.derivative(weights, orders))
        return cls(derivatives, unknowns, weights.norm(dim=1))

    def towards(self, other: "Iterate", share: float) -> "Iterate":
        return Iterate(
            cache(lambda orders: self.derivatives(orders).lerp(other.derivatives(orders), share)),
            self.unknowns.lerp(other.unknowns, share),
            self.norms.lerp(other.norms, share),
        )


@dataclass(frozen=True)
class Candidate:
    """A solution in one basis, with the step that gave it and the system near it."""

    basis: Basis
    weights: Tensor  # [outputs, D]
    step: LinearStep
    near: Linearised

    @property
    def score(self) -> float:
        """What the search minimises."""
        soft_weight = self.near.sample.system.soft_weight
        return math.hypot(self.near.miss(soft=False), soft_weight * self.near.miss(soft=True))

    def at(self, points: Tensor) -> Iterate:
        return Iterate.of(self.basis.at(points), self.weights, self.near.unknowns)


def gauss_newton(
    near: Linearised, norms: Tensor, basis: Basis, most_steps: int, least_ridge: float = 0.0
) -> Candidate:
    """Starts from the function of `near`, whose weights have these norms."""
    sample, features = near.sample, basis.at(near.sample.points)
    system, current = sample.system, Iterate(near.derivatives, near.unknowns, norms)
    is_direct = system.is_direct
    for steps_left in reversed(range(most_steps)):
        residuals = near.scaled([tangent.residual for tangent in near.tangents])
        ridge = 0.0 if is_direct else _ridge(sample, float(residuals.norm()), current, near)
        step = LinearStep(near, features, basis.dim, max(ridge, least_ridge))
        variables, promised = step.solve(linear_targets(near))
        before, is_last = _objective(step, current, residuals), is_direct or not steps_left
        gain = _LEAST_GAIN * (0.1 / system.observations if system.observations else 1)
        if not is_direct:
            variables = _corrected(step, variables)
        full = step.iterate(variables)
        if is_last or not abs(before - promised) > gain * before:
            break
        if (shorter := _line_search(step, current, full, before)) is None:
            break
        current, near = shorter, Linearised(sample, shorter.derivatives, shorter.unknowns)
    after = Linearised(sample, full.derivatives, full.unknowns)
    return Candidate(basis, step.weights(variables), step, after)


def _ridge(sample: Collocation, residual: float, current: Iterate, near: Linearised) -> float:
    """λ, such that the penalty is a share of the residuals. Without noise the share falls with
    them. With noise it is about that at which a Gaussian process has the most evidence."""
    count = sample.system.observations
    share = min(
        _MOST_PENALTY, 2 / math.sqrt(count) if count else _NOISELESS_PENALTY * residual**0.5
    )
    return share * min(residual, 1.0) / max(float((current.norms / near.sizes).norm()), 1.0)


def linear_targets(near: Linearised) -> Tensor:
    """What the linear part of each residual must equal, for the whole to be zero."""
    targets = []
    for batch, tangent, _ in near:
        own, target = batch.own(near.derivatives), -tangent.residual
        for orders, slope in tangent.slopes.items():
            target = target + (slope * own(orders)[:, None]).sum(2)
        targets.append(target)
    return near.scaled(targets)


def _residuals(step: LinearStep, iterate: Iterate) -> Tensor:
    batches = step.near.sample.batches
    found = [b.constraint.residual(b.own(iterate.derivatives), iterate.unknowns) for b in batches]
    return step.near.scaled(found)


def _objective(step: LinearStep, iterate: Iterate, residuals: Tensor) -> float:
    penalty = step.ridge * float((iterate.norms / step.near.sizes).norm())
    total = math.hypot(float(residuals.norm()), penalty)
    return total if math.isfinite(total) else math.inf


def _corrected(step: LinearStep, variables: Tensor) -> Tensor:
    """Takes further steps with the same factor while they help, which costs little. They bend the
    step along the curved valley in which the equations hold."""
    best, least = variables, math.inf
    for _ in range(4):
        iterate = step.iterate(variables)
        residuals = _residuals(step, iterate)
        objective = _objective(step, iterate, residuals)
        if not objective < least:
            break
        best, least = variables, objective
        of_ridge = -step.ridge * variables
        of_ridge[step.weight_count :] = 0
        variables = variables + step.solve(-residuals, of_ridge)[0]
    return best


def _line_search(
    step: LinearStep, current: Iterate, full: Iterate, before: float
) -> Iterate | None:
    """The longest of the halved steps that lowers the objective."""
    share = 1.0
    while share >= _SHORTEST_STEP:
        tried = full if share == 1 else current.towards(full, share)
        if _objective(step, tried, _residuals(step, tried)) < before:
            return tried
        share /= 2
    return None
