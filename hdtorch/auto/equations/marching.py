"""Solves an initial-value problem in windows of time, each of which starts from the one before.

Over a long span, Gauss–Newton steps find no way from the initial values to the solution, and one
basis cannot hold both its small and its large values.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from hdtorch.auto.equations import starts, uncertainty
from hdtorch.auto.equations.constraints import EquationSystem, matching
from hdtorch.auto.equations.newton import Candidate
from hdtorch.auto.equations.result import Piece, SolveResult, named_misses
from hdtorch.auto.equations.search import Search

# The constants are judgements, tried on the problems of benchmarks/equations.py.
_OVERLAP = 1 / 3  # How far a window reaches back, as a share of how far it advances.
_TRUSTED = 0.6  # The share of the overlap whose values are passed on. A window's end errs most.
_GROWTH = 1.5  # Of the first try for a window, over the last window.
_PASSABLE = 1e-6  # Below this error, stop once halving the window fails to help.
_HOPELESS = 0.1  # A miss in one window, after which the march is given up.


class _Limits(NamedTuple):
    dim: int  # The most features of a window.
    tolerance: float
    points: int  # The fewest by which a window advances.


_ORDINARY, _PARTIAL = _Limits(128, 1e-11, 18), _Limits(512, 1e-7, 200)


class _Window(NamedTuple):
    candidate: Candidate
    begin: float
    stop: float
    sensitivity: uncertainty.Sensitivity
    error: float


def time_direction(system: EquationSystem) -> Tensor | None:
    """±1 in a column that has conditions at one end only, and 0 in the others; or None."""
    low, high = (
        torch.stack([(c.points == end).double().mean(0) for c in system.constraints]).amax(0)
        for end in system.box
    )
    for sign, first, last in ((1, low, high), (-1, high, low)):
        if columns := ((first >= 0.1) & (last < first / 4)).nonzero().tolist():
            direction = torch.zeros_like(first)
            direction[columns[-1]] = sign
            return direction
    return None


class March:
    """The windows so far, and how far their misses may have carried the solution off."""

    def __init__(self, search: Search, system: EquationSystem, direction: Tensor) -> None:
        self.limits = _ORDINARY if len(direction) == 1 else _PARTIAL
        most = min(self.limits.dim * system.outputs, search.most_weights)
        self.search = replace(search, most_weights=most, tolerance=self.limits.tolerance)
        self.system, self.direction = system, direction
        self.times = (max(system.constraints, key=len).points @ direction).sort().values
        self.begin, self.end = sorted(float(corner @ direction) for corner in system.box)
        self.reached = self.begin  # `begin` and `reached` are the ends of the last window.
        self.pieces: list[Piece] = []
        self.drift = direction.new_zeros(0)  # Weights of the accumulated error, as estimated.
        self.uncertainty, self.misses = 0.0, {c.name: 0.0 for c in system.constraints}

    def run(self) -> SolveResult | None:
        """None if some window cannot be solved."""
        length = (self.end - self.begin) / (1 if self.limits is _ORDINARY else 2)
        while self.reached < self.end:
            if (window := self._best_window(length)) is None:
                return None
            length = _GROWTH * (window.stop - self.reached)
            self._append(window)
        nothing = self.direction.new_zeros(0)
        return SolveResult(
            self.pieces, self.direction, nothing, nothing, self.misses, self.uncertainty
        )

    def _best_window(self, length: float) -> _Window | None:
        """Halves the window until it is solved, or until that no longer helps."""
        best = None
        for stop in self._stops(length):
            window = self._solve(stop)
            if best is None or window.error < best.error / 2:
                best = window
            if best.error < (100 * self.limits.tolerance if best is window else _PASSABLE):
                break
        return best if best and best.candidate.score < _HOPELESS else None

    def _stops(self, length: float) -> Iterator[float]:
        later, fewest = self.times[self.times > self.reached], self.limits.points
        if len(later) < 2 * fewest:
            yield self.end
            return
        nearest, farthest = float(later[fewest - 1]), float(later[-fewest])
        if self.reached + length > farthest:
            yield self.end
            length = (self.end - self.reached) / 2
        while self.reached + length > nearest:
            yield self.reached + length
            length /= 2
        yield nearest

    def _solve(self, stop: float) -> _Window:
        earlier = self.times[self.times <= self.reached][-int(_OVERLAP * self.limits.points) :]
        begin = min([self.reached - _OVERLAP * (stop - self.reached), *earlier[:1].tolist()])
        begin, constraints = max(begin, self.begin), []
        for constraint in self.system.constraints:
            times = constraint.points @ self.direction
            if (is_inside := (begin <= times) & (times <= stop)).any():
                constraints.append(constraint[is_inside])
        if self.pieces:
            points = max(constraints, key=len).points
            times = points @ self.direction
            points = points[times <= max(begin + _TRUSTED * (self.reached - begin), times.min())]
            values = self._of_last_window(points, self.pieces[-1].weights)
            constraints.append(matching("the overlap", points, values))
        system = replace(self.system, constraints=constraints)
        start = starts.from_conditions(self.search, system, self.direction.new_zeros(0))
        found = self.search.run(system, start).candidate
        sensitivity = uncertainty.Sensitivity(found)
        return _Window(found, begin, stop, sensitivity, max(found.score, sensitivity.error))

    def _of_last_window(self, points: Tensor, weights: Tensor) -> Tensor:
        return self.pieces[-1].basis.at(points).derivative(weights, (0,) * points.shape[1])

    def _append(self, window: _Window) -> None:
        found, drift, step = window.candidate, window.sensitivity.weights, window.sensitivity.step
        start = (window.begin + self.reached) / 2
        if self.pieces:  # The last drift moves the values of the overlap, and so this window.
            near = step.near
            moved = [torch.zeros_like(tangent.residual) for tangent in near.tangents]
            moved[-1] = self._of_last_window(near.sample.batches[-1].constraint.points, self.drift)
            carried = step.weights(step.solve(near.scaled(moved))[0])
            sums = carried + drift, carried - drift
            drift = max(sums, key=lambda weights: uncertainty.relative_size(found, weights))
            start = max(start, self.pieces[-1].start)
        self.pieces.append(Piece(found.basis, found.weights, start))
        self.begin, self.reached, self.drift = window.begin, window.stop, drift
        carried_off = uncertainty.relative_size(found, drift)
        self.uncertainty = max(self.uncertainty, carried_off, window.sensitivity.uncertainty)
        own = named_misses(found)
        self.misses = {name: max(miss, own.get(name, 0.0)) for name, miss in self.misses.items()}
