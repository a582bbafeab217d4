"""The points at which a solution is fitted and checked, and the measure of a miss.

Each residual is divided by the size of its terms, Σ |slope| · size of that derivative of u. So the
units of x, of u and of the equation do not matter, and a miss of 1e-6 means six correct digits in
the balance of the terms. The size of u itself is its spread, so that an offset hides no miss.
"""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from hdtorch.auto.equations.constraints import Constraint, Derivatives, EquationSystem, Tangent
from hdtorch.auto.equations.equation import Orders
from hdtorch.models.regression.equation_misses import rms

# The constants are judgements, tried on the problems of benchmarks/equations.py.
_FEWEST_TO_SPLIT, _FEWEST_OF_LARGEST = 16, 8  # Points that a set needs for some to be held out.
_HELD_OUT_EVERY = 8
_LEAST_SIZE, _ZERO = 1e-8, 1e-13  # Of an output, relative to the largest.
_LEAST_SPREAD = 1e-4  # Of an output, relative to its root mean square. A constant has none.
_GOLDEN = (math.sqrt(5) - 1) / 2


def evenly(rows: Tensor, count: int) -> Tensor:
    """At most `count` of the rows: both ends, and one from each run between. Its place in the run
    varies, since a fixed stride could miss whole lines of a grid."""
    if len(rows) <= count:
        return rows
    steps = torch.arange(count + 1, dtype=torch.float64, device=rows.device)
    edges = (steps * len(rows) / count).long()
    chosen = edges[:-1] + (steps[:-1] * _GOLDEN % 1 * edges.diff()).long()
    chosen[-1] = len(rows) - 1
    return rows[chosen]


@dataclass(frozen=True)
class SampledConstraint:
    """The sampled points of one constraint. Those to fit come first, and the rest is held out."""

    constraint: Constraint
    start: int  # Its place among the points of all batches.
    fitted: int

    def own(self, derivatives: Derivatives) -> Derivatives:
        return lambda orders: derivatives(orders)[self.start : self.start + len(self.constraint)]


class Collocation:
    """A sample of a system's points, with at most `count` to fit for each equation."""

    def __init__(self, system: EquationSystem, count: int, holds_out: bool = True) -> None:
        self.system, self.batches, start = system, [], 0
        most = max(len(c) for c in system.constraints if not c.is_observed)
        for constraint in system.constraints:
            fitted = places = torch.arange(len(constraint), device=constraint.rows.device)
            held, fewest = (
                places[:0],
                _FEWEST_OF_LARGEST if len(places) == most else _FEWEST_TO_SPLIT,
            )
            if not constraint.is_observed:
                if holds_out and len(places) >= fewest:
                    # The ends are always fitted. Errors are largest next to them, so check there.
                    held = evenly(places[1:-1], max(len(places) // _HELD_OUT_EVERY, 2))
                fitted = evenly(places[~torch.isin(places, held)], count)
            constraint = constraint[torch.cat([fitted, evenly(held, max(count // 4, 128))])]
            self.batches.append(SampledConstraint(constraint, start, len(fitted)))
            start += len(constraint)
        self.points = torch.cat([batch.constraint.points for batch in self.batches])


class Linearised:
    """A system near one function, at the points of a collocation."""

    def __init__(self, sample: Collocation, derivatives: Derivatives, unknowns: Tensor) -> None:
        self.sample, self.derivatives, self.unknowns = sample, derivatives, unknowns
        self.tangents = [b.constraint.tangent(b.own(derivatives), unknowns) for b in sample.batches]

    def __iter__(self) -> Iterator[tuple[SampledConstraint, Tangent, Tensor]]:
        return zip(self.sample.batches, self.tangents, self.term_sizes)

    @cached_property
    def sizes(self) -> Tensor:
        """The spread of each output. One that is zero takes the largest, or else 1."""
        values = self.derivatives((0,) * self.sample.points.shape[1])
        sizes = torch.maximum(rms(values - values.mean(0)), _LEAST_SPREAD * rms(values))
        largest = float(sizes.max()) or 1.0
        return sizes.clamp(min=_LEAST_SIZE * largest).where(sizes > _ZERO * largest, largest)

    def _size(self, orders: Orders) -> Tensor:
        """Of a derivative. One that vanishes counts as that of a function that varies slowly."""
        widths = self.sample.system.half_widths
        slow = self.sizes / (widths ** widths.new_tensor(orders)).prod()
        return torch.maximum(rms(self.derivatives(orders)), slow) if any(orders) else slow

    @cached_property
    def term_sizes(self) -> list[Tensor]:
        """[n, r] for each constraint. No row's is under the median, as a coefficient may vanish."""
        every_order = itertools.chain(*(tangent.slopes for tangent in self.tangents))
        sizes, found = {orders: self._size(orders) for orders in set(every_order)}, []
        for tangent in self.tangents:
            terms = [slope.abs() @ sizes[orders] for orders, slope in tangent.slopes.items()]
            total = torch.stack(terms or [tangent.by_unknown.abs() @ self.unknowns.abs()]).sum(0)
            usual = total.where(total > 0, math.nan).nanmedian(0).values.nan_to_num(1.0)
            found.append(torch.maximum(total, usual))
        return found

    @cached_property
    def misses(self) -> list[float]:
        """For each constraint, the relative residual of its worst component, from 0 to 1. It is
        that at the held-out points, unless the fitted ones have a greater."""
        found = []
        for batch, tangent, size in self:
            parts = (tangent.residual / size).tensor_split([batch.fitted])
            miss = float(torch.cat([rms(part) for part in parts if len(part)]).max())
            found.append(miss / (1 + miss) if math.isfinite(miss) else 1.0)
        return found

    def miss(self, soft: bool) -> float:
        """The weighted norm of the misses of the soft constraints, or of the others."""
        pairs = zip(self.sample.system.constraints, self.misses)
        chosen = [(c, miss) for c, miss in pairs if c.is_soft == soft]
        return math.hypot(
            *(m * (1 if c.is_observed else min(c.weight, 1) ** 0.5) for c, m in chosen)
        )

    @cached_property
    def row_scales(self) -> list[Tensor]:
        """The factor of each fitted residual in the sum of squares, [fitted, r]."""
        scales = []
        for batch, _, size in self:
            soft_weight = self.sample.system.soft_weight if batch.constraint.is_soft else 1.0
            share = soft_weight * (batch.constraint.weight / batch.fitted) ** 0.5
            scales.append(share / size[: batch.fitted])
        return scales

    def scaled(self, residuals: list[Tensor]) -> Tensor:
        """One vector of the scaled residuals at the fitted points."""
        pairs = zip(residuals, self.row_scales)
        return torch.cat([(residual[: len(scale)] * scale).flatten() for residual, scale in pairs])
