"""Checked equations, and their residuals with the slopes that autograd finds."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch import Tensor

from hdtorch.auto.equations.equation import Orders, UnknownFunction

Derivatives = Callable[[Orders], Tensor]  # Of one function at some points, each [n, outputs].


class Tangent(NamedTuple):
    """A residual with r components at n points, and its first derivatives."""

    residual: Tensor  # [n, r]
    slopes: dict[Orders, Tensor]  # By each derivative of u, [n, r, outputs].
    by_unknown: Tensor  # [n, r, unknowns]


@dataclass(frozen=True)
class Constraint:
    """An equation, or the observations, at some of its points."""

    name: str
    given: Tensor  # All its points in float64, in the user's shape.
    rows: Tensor  # The indices of those in use.
    function: Callable[[Tensor, Any], Any]
    unknown_names: Sequence[str] = ()
    weight: float | Tensor = 1.0  # One number, or one for each component.
    is_soft: bool = False  # Not expected to hold: observations, or a regulariser.
    is_observed: bool = False
    is_linear: bool = True
    takes_subsets: bool = False  # False if the function holds a value for each point.

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, index: Tensor) -> "Constraint":
        return replace(self, rows=self.rows[index])

    @property
    def is_binding(self) -> bool:
        return not self.is_soft and bool(self.weight > 0)

    @cached_property
    def points(self) -> Tensor:
        """[n, F]."""
        return self.given.reshape(len(self.given), -1)[self.rows]

    def residual(self, derivatives: Derivatives, unknowns: Tensor) -> Tensor:
        """[n, r], for a function with these derivatives at the points in use."""
        return self.call(derivatives, unknowns)[0]

    def call(self, derivatives: Derivatives, unknowns: Tensor) -> tuple[Tensor, UnknownFunction]:
        def at_all_points(orders: Orders) -> Tensor:
            values = derivatives(orders)
            filler = values[:1].detach().repeat(len(self.given), 1)
            return filler.index_copy(0, self.rows, values)

        x = self.given[self.rows] if self.takes_subsets else self.given.clone()
        u = UnknownFunction(
            derivatives if self.takes_subsets else at_all_points,
            dict(zip(self.unknown_names, unknowns.unbind())),
            self.points.shape[1],
        )
        found = self._as_columns(self.function(x, u), len(x))
        return found if self.takes_subsets else found[self.rows], u

    def _as_columns(self, found: Any, count: int) -> Tensor:
        if isinstance(found, list | tuple) and found:
            return torch.cat([self._as_columns(part, count) for part in found], 1)
        if isinstance(found, Tensor) and found.shape == () and count == 1:
            found = found[None]
        if not (isinstance(found, Tensor) and found.is_floating_point()):
            kind = found.dtype if isinstance(found, Tensor) else type(found).__name__
            raise ValueError(f"the residual of {self.name} must be a real tensor, got {kind}")
        if found.dim() not in (1, 2) or len(found) != count or not found.numel():
            raise ValueError(
                f"the residual of {self.name} must be [n] or [n, r] with n = {count} points, "
                f"got {list(found.shape)}"
            )
        return found.reshape(count, -1).double()

    def tangent(self, derivatives: Derivatives, unknowns: Tensor) -> Tangent:
        leaves: dict[Orders, Tensor] = {}

        def leaf(orders: Orders) -> Tensor:
            return leaves.setdefault(orders, derivatives(orders).detach().requires_grad_())

        with torch.enable_grad():
            unknowns = unknowns.detach().requires_grad_()
            residual = self.residual(leaf, unknowns)
            # Rows are independent, so the gradient of a column's sum holds each row's own slope.
            columns = [gradients(total, [*leaves.values()]) for total in residual.sum(0)]
            slopes = {orders: torch.stack(s, 1) for orders, s in zip(leaves, zip(*columns))}
            return Tangent(residual.detach(), slopes, _jacobian(residual, unknowns))


def gradients(total: Tensor, leaves: list[Tensor], create_graph: bool = False) -> Sequence[Tensor]:
    """Of a scalar, with zeros for what it does not depend on."""
    if not (total.requires_grad and leaves):
        return [torch.zeros_like(leaf) for leaf in leaves]
    return torch.autograd.grad(
        total, leaves, retain_graph=True, create_graph=create_graph, materialize_grads=True
    )


def _jacobian(residual: Tensor, unknowns: Tensor) -> Tensor:
    """[n, r, unknowns]. The gradient of ⟨v, residual⟩ is linear in v, with these as its slopes."""
    if not len(unknowns):
        return residual.new_zeros(*residual.shape, 0)
    v = torch.zeros_like(residual, requires_grad=True)
    (pulled_back,) = gradients((v * residual).sum(), [unknowns], create_graph=True)
    return torch.stack([gradients(each, [v])[0] for each in pulled_back], 2)


@dataclass(frozen=True)
class EquationSystem:
    """The constraints on one function."""

    constraints: Sequence[Constraint]
    outputs: int
    soft_weight: float = 1e-4  # The factor on soft residuals. This one only breaks ties.

    @cached_property
    def box(self) -> tuple[Tensor, Tensor]:
        """The least and the greatest value of each column."""
        low, high = torch.cat([c.points for c in self.constraints]).aminmax(dim=0)
        return low, high

    @cached_property
    def half_widths(self) -> Tensor:
        low, high = self.box
        return torch.where(high > low, (high - low) / 2, 1.0)

    @property
    def is_linear(self) -> bool:
        return all(constraint.is_linear for constraint in self.constraints)

    @property
    def is_direct(self) -> bool:
        """Whether one step solves it. With noise, the ridge takes several to settle."""
        return self.is_linear and not self.observations

    @property
    def observations(self) -> int:
        return sum(len(c) for c in self.constraints if c.is_observed)

    @property
    def unknown_names(self) -> Sequence[str]:
        return self.constraints[0].unknown_names


def matching(name: str, points: Tensor, values: Tensor) -> Constraint:
    """The equation u = values, for points [n, F] and values [n, outputs]."""
    rows = along_a_curve(points)
    return Constraint(name, points, rows, lambda x, u: u().view_as(values) - values)


def along_a_curve(points: Tensor) -> Tensor:
    """Orders points [n, F] along Morton's Z-curve, so that every k-th makes an even sample."""
    points = points[:, :60]  # A key has 60 bits.
    low, high = points.aminmax(dim=0)
    unit, width = ((points - low) / (high - low)).nan_to_num(), points.shape[1]
    if width == 1:
        return unit[:, 0].argsort(stable=True)
    bits = min(60 // width, 12)
    cells, places = (unit * (2**bits - 1)).long(), torch.arange(width, device=points.device)
    keys = torch.stack([((cells >> b) & 1) << (b * width + places) for b in range(bits)])
    return keys.sum((0, 2)).argsort(stable=True)
