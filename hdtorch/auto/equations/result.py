"""What a solve has found, without the matrices that found it."""

import math
from functools import cache
from typing import NamedTuple

import torch
from torch import Tensor

from hdtorch.auto.equations import uncertainty
from hdtorch.auto.equations.bases import Basis
from hdtorch.auto.equations.equation import Orders
from hdtorch.auto.equations.newton import Candidate, Iterate

MOST_UNCERTAINTY = 0.05  # A greater one gets a warning. A judgement.


class Piece(NamedTuple):
    """The solution from some time on."""

    basis: Basis
    weights: Tensor  # [outputs, D]
    start: float = -math.inf


class SolveResult(NamedTuple):
    pieces: list[Piece]  # In order of time.
    direction: Tensor  # [F]. The time of x is ⟨x, direction⟩.
    unknowns: Tensor
    errors: Tensor  # Of the unknowns.
    misses: dict[str, float]  # By the name of the constraint.
    uncertainty: float  # The relative change in u that would leave the misses as small.
    notes: tuple[str, ...] = ()  # Warnings for the user.

    @classmethod
    def of(cls, found: Candidate) -> "SolveResult":
        """A solution in one piece."""
        system, errors = found.near.sample.system, uncertainty.standard_errors(found)
        change = uncertainty.Sensitivity(found, MOST_UNCERTAINTY).uncertainty
        # In these units, a change of 1 in an unknown is as large as the terms of its equations.
        is_open = (~(errors / found.step.unknown_units < 1)).tolist()
        notes = [
            f"the equations do not determine the unknown {name!r}, whose error is {error:.2g}"
            for name, error, flag in zip(system.unknown_names, errors.tolist(), is_open)
            if flag
        ]
        pieces, nowhere = [Piece(found.basis, found.weights)], 0 * system.half_widths
        return cls(
            pieces, nowhere, found.near.unknowns, errors, named_misses(found), change, (*notes,)
        )

    def at(self, points: Tensor) -> Iterate:
        starts = points.new_tensor([piece.start for piece in self.pieces[1:]])
        owners = torch.bucketize(points @ self.direction, starts, right=True)
        rows = [(owners == i).nonzero()[:, 0] for i in range(len(self.pieces))]
        pairs = zip(self.pieces, rows)
        parts = [Iterate.of(p.basis.at(points[r]), p.weights, self.unknowns) for p, r in pairs]
        places = torch.cat(rows).argsort()

        @cache
        def derivatives(orders: Orders) -> Tensor:
            return torch.cat([part.derivatives(orders) for part in parts])[places]

        return Iterate(derivatives, self.unknowns, parts[0].norms)


def named_misses(found: Candidate) -> dict[str, float]:
    constraints = found.near.sample.system.constraints
    return {constraint.name: miss for constraint, miss in zip(constraints, found.near.misses)}
