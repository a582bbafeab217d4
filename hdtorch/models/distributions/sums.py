"""The statistics of a density, and those of its marginals and conditionals."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from hdtorch.encoders.base import Encoder
from hdtorch.encoders.product import columns_of
from hdtorch.encoders.shared.domain import as_box
from hdtorch.encoders.shared.points import Points, integral
from hdtorch.models.distributions import support
from hdtorch.models.fitting.sums import Sums


class Totals(NamedTuple):
    """The three numbers in a density's `_totals`."""

    weight: Tensor  # Of its rows.
    faded_mass: Tensor  # The integral of the faded estimate.
    background: Tensor  # The share of the mass that is spread over the domain.


@dataclass(frozen=True)
class DensitySums(Sums):
    total: Tensor  # Σ w Δ(x)
    mass: Tensor
    support: Tensor  # Where the kernel estimate is not zero.
    kept_gaps: Tensor  # In each column, the widest gap that the support does not leave out.

    @property
    def vector(self) -> Tensor:
        """P"""
        return self.total / self.mass

    def __add__(self, other: "DensitySums") -> "DensitySums":
        edges = support.union([self.support, other.support], self.kept_gaps)
        return DensitySums(self.total + other.total, self.mass + other.mass, edges, self.kept_gaps)

    @classmethod
    def recall(cls, state: Mapping[str, Tensor], encoder: Encoder) -> "DensitySums":
        mass, gaps = Totals(*state["_totals"]).weight, support.kept_gaps(encoder.input_domain())
        return cls(state["weight"].double() * mass, mass, state["_support"], gaps)

    @classmethod
    def flaw(cls, state: Mapping[str, Tensor], dim: int) -> str:
        totals, edges = state["_totals"], state["_support"]
        is_valid = (
            totals.shape == (3,)
            and (totals > 0).all()
            and edges.shape[1:] == state["_sides"].shape[1:]
            and len(edges) > 0
            and len(edges) % 2 == 0
            and (edges[1:] >= edges[:-1]).all()
        )
        return "" if is_valid else "its mass or support is impossible"

    def of_columns(self, kept: list[int], total: Tensor) -> "DensitySums":
        return DensitySums(total, self.mass, self.support[:, kept], self.kept_gaps[kept])


def marginal(encoder: Encoder, sums: DensitySums, kept: list[int]) -> DensitySums:
    """The other columns are integrated out over the support, since more would only add noise."""
    total = sums.total
    for j, part in enumerate(columns_of(encoder)):
        if j not in kept:
            region = support.region(sums.support[:, j : j + 1], part.input_domain())
            total = total * integral(part, region)
    return sums.of_columns(kept, total)


def conditional(
    encoder: Encoder, sums: DensitySums, given: Mapping[int, Any], kept: list[int]
) -> DensitySums:
    """P ⊗ Δ(y) / p(y), or the marginal where p(y) is lost in the noise."""
    parts, point = columns_of(encoder), torch.ones_like(sums.total)
    for j, value in given.items():
        row = parts[j].read_rows(value).rows.to(point.device)
        if len(row) != 1 or not as_box(parts[j].input_domain()).contains(row).all():
            raise ValueError(f"values must give column {j} one number within its bounds")
        point = point * Points(parts[j], row, True).encoded().dense()[0]
    of_given = marginal(encoder, sums, list(given)).vector
    evidence = (of_given * point).mean()
    noise = (of_given.square().mean() * point.square().mean() / len(point)).sqrt()
    if not evidence > noise:
        return marginal(encoder, sums, kept)
    return sums.of_columns(kept, sums.total * point / evidence)
