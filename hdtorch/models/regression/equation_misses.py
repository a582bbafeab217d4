"""Tells whether a ridge fit has solved its differential equations."""

import contextlib
import math
from collections.abc import Iterable, Iterator, Sequence
from functools import cache
from typing import Any

import torch
from torch import Tensor

from hdtorch._module import like
from hdtorch.encoders.base import Encoder
from hdtorch.encoders.interval import IntervalEncoder
from hdtorch.encoders.product import columns_of, derivative
from hdtorch.models.regression.equation import DifferentialEquation, applied_to_one, at_points
from hdtorch.solvers import dual
from hdtorch.solvers.posterior import Problem
from hdtorch.solvers.problem import Solution, merged, score

# The constants are judgements, tried on equations with known solutions.
_MOST_MISS = 0.01  # Relative to the size of an equation's terms, or of the data.
_MOST_MISS_BETWEEN = 0.04  # Between its points, where an interval's rough second derivative shows.
_FEWEST_NOISY = 16  # Fewer rows of data are taken for exact boundary values.
_FEWEST_FOR_MIDPOINTS = 8  # Fewer points are taken for separate conditions.
_LEAST_SPREAD = 1e-3  # Of the fit, relative to its root mean square.
_MOST_EXCESS = 2.0  # Of the error on noisy data, over that of a fit without the equations.
_MOST_ROWS = 1000  # Of the data, in the check.
HIGHEST_ORDER = 2  # The second derivative of a real interval encoding jumps at the cells' ends.
_ADVICE = "Try hd.solve_equations, or pass regularizer=True if an equation need not hold"


def rms(values: Tensor) -> Tensor:
    """Over the first axis."""
    return torch.linalg.vector_norm(values, dim=0) / math.sqrt(len(values))


class _FittedFunction:
    """The derivatives of a fit at some points, each [n, outputs]."""

    def __init__(self, encoder: Encoder, normalized: bool, solution: Solution, x: Tensor) -> None:
        self.encoder, self.normalized, self.solution, self.x = encoder, normalized, solution, x
        self.derivative = cache(self._derivative)

    def _derivative(self, orders: tuple[int, ...]) -> Tensor:
        vectors = self.solution.vectors.double().T / self.encoder.dim
        rows = (derivative(self.encoder, x, orders, self.normalized) for x in self.x.split(256))
        constant = applied_to_one(self.encoder, orders) * self.solution.intercept
        return torch.cat([some.double() @ vectors for some in rows]) + constant


@torch.no_grad()
def misses(
    equations: Sequence[DifferentialEquation], encoder: Encoder, normalized: bool, problem: Problem
) -> list[str]:
    """A warning for each fault. Regularisers get none."""
    binding = {i: e for i, e in enumerate(equations) if e.weight and not e.regularizer}
    if not binding:
        return []
    device, solution = like(encoder).device, problem.solution
    points = [encoder.read_rows(e.points).rows.detach().to(device) for e in equations]
    alike = [x for x in points if x.shape[1:] == points[0].shape[1:]]  # Sequences may differ.
    everywhere = _FittedFunction(encoder, normalized, solution, torch.cat(alike))
    table = everywhere.x.reshape(len(everywhere.x), -1).double()
    widths = (table.amax(0) - table.amin(0)) / 2
    values = everywhere.derivative((0,))
    size = torch.maximum(rms(values - values.mean(0)), _LEAST_SPREAD * rms(values))

    def size_of(orders: tuple[int, ...]) -> Tensor:
        """Of a derivative. One that vanishes counts as that of a function that varies slowly."""
        slow = size / math.prod((w or 1.0) ** o for w, o in zip(widths.tolist(), orders))
        return torch.maximum(rms(everywhere.derivative(orders)), slow)

    def miss_at(equation: DifferentialEquation, x: Tensor) -> float:
        function = _FittedFunction(encoder, normalized, solution, x)
        terms, rhs = at_points(equation, x, len(size))
        pairs = [(_as_orders(order), factor) for order, factor in terms.items()]
        residual = rms(sum(factor * function.derivative(o) for o, factor in pairs) - rhs)
        total = sum(rms(factor) * size_of(o) for o, factor in pairs) + residual
        return float((residual / total).nan_to_num().max())

    found = []
    for i, equation in binding.items():
        miss, missed_between = miss_at(equation, points[i]), 0.0
        if (between := _midpoints(points[i])) is not None:
            with contextlib.suppress(Exception):  # Its coefficients may exist at its points only.
                missed_between = miss_at(equation, between)
        if miss > _MOST_MISS or missed_between > _MOST_MISS_BETWEEN:
            miss = max(miss, missed_between)
            found.append(f"equation {i} is missed by {miss:.1e} of the size of its terms")
        for order in equation.terms:
            orders = _as_orders(order)
            if any(_cannot_carry(everywhere, orders, size_of(orders))):
                found.append(f"equation {i} has the order {order}, which this encoder cannot carry")
    if (miss := _data_miss(problem, len(equations), size)) > _MOST_MISS:
        found.append(f"the fit to the equations misses the data by {miss:.1e} of its size")
    return [f"{message}. {_ADVICE}" for message in found]


def _as_orders(order: Any) -> tuple[int, ...]:
    orders = tuple(map(int, order)) if isinstance(order, Iterable) else (int(order),)
    return orders if any(orders) else (0,)  # Every encoder takes this for the function itself.


def _midpoints(points: Tensor) -> Tensor | None:
    """Between nearest neighbours, except across gaps. None for a few separate conditions."""
    table = points.reshape(len(points), -1).double()
    if len(table) < _FEWEST_FOR_MIDPOINTS:
        return None
    unit, stride = table / table.std(0).clamp(min=1e-300), math.ceil(len(table) / _MOST_ROWS)
    unit = (unit - unit[0]).where(table.std(0) > 0, 0.0)
    distances = torch.cdist(unit[::stride], unit, compute_mode="donot_use_mm_for_euclid_dist")
    gaps, nearest = distances.masked_fill(distances == 0, math.inf).min(1)
    between = (table[::stride] + table[nearest]) / 2
    return between[gaps <= 3 * gaps.median()].view(-1, *points.shape[1:])


def _cannot_carry(
    function: _FittedFunction, orders: tuple[int, ...], size: Tensor
) -> Iterator[bool]:
    """For each interval that is differentiated, whether its derivative is false."""
    for j, part in differentiated_intervals(function.encoder, orders):
        yield orders[j] > HIGHEST_ORDER
        if part.bipolar:  # It takes central differences over h, which err by h² u‴ / 6 each.
            higher = function.derivative((*orders[:j], orders[j] + 2, *orders[j + 1 :]))
            error = orders[j] * (float(part.length_scale) / 4) ** 2 / 6 * rms(higher)
            yield bool((error > _MOST_MISS * size).any())


def differentiated_intervals(
    encoder: Encoder, orders: tuple[int, ...]
) -> Iterator[tuple[int, IntervalEncoder]]:
    """Each column with an order above 0, and the intervals that may encode it."""
    columns = columns_of(encoder)
    for j in (j for j, order in enumerate(orders) if order > 0):
        parts = (columns[j] if len(columns) == len(orders) else encoder).modules()
        yield from ((j, part) for part in parts if isinstance(part, IntervalEncoder))


def _data_miss(problem: Problem, equation_count: int, size: Tensor) -> float:
    """Relative to the targets' size, or to the solution's if they are zero. Noise counts as 0."""
    history, solution = problem.history, problem.solution
    sample = history.sample and history.sample.block
    held = ([sample] if sample else []) if history.moments else history.blocks[:-equation_count]
    stride = math.ceil(sum(map(len, held)) / _MOST_ROWS) or 1
    blocks = [b[b.w > 0][::stride] for b in merged(held) if b.w.any()]
    if not blocks:
        return 0.0
    y = torch.cat([block.y for block in blocks])
    errors = rms(score(blocks, solution.vectors) + solution.intercept - y)
    shares = (errors / rms(y).where(rms(y) > 1e-6 * size, size)).nan_to_num()
    if len(y) >= _FEWEST_NOISY and shares.max() > _MOST_MISS:
        alone = dual.solve(blocks, None, len(y), False).left_out
        assert alone is not None
        shares = shares * (errors > _MOST_EXCESS * rms(alone.predictions - y))
    return float(shares.max())
