"""Checks the arguments of `solve_equations`, and tries each residual before the solve."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cache
from typing import Any

import torch
from torch import Tensor

from hdtorch._core.inputs import as_tensor, require_finite
from hdtorch.auto.equations.constraints import Constraint, Derivatives, along_a_curve, gradients
from hdtorch.auto.equations.equation import Equation, Orders
from hdtorch.encoders.shared import seeds
from hdtorch.models.regression.equation import DifferentialEquation, at_points

_MORE_THAN_COMPONENTS = 257  # No system has this many equations at one point.


def as_doubles(value: Any, name: str, device: torch.device | None = None) -> Tensor:
    """A checked copy of [n] or [n, F]. One number is [1]."""
    tensor = as_tensor(value, name, torch.device("cpu"))
    if tensor.requires_grad:
        raise ValueError(
            f"{name} requires a gradient, but none passes through the search for a solution; "
            "detach it. Derivatives of the solution come from u(...)"
        )
    if tensor.dim() > 2 or not tensor.numel():
        raise ValueError(f"{name} must be [n] or [n, F] and not empty, got {list(tensor.shape)}")
    require_finite(tensor.cpu(), name)
    return torch.atleast_1d(tensor.to(device, torch.float64, copy=True))


def first_guesses(unknowns: Any) -> dict[str, float]:
    unknowns = {} if unknowns is None else unknowns
    if not (isinstance(unknowns, Mapping) and all(isinstance(name, str) for name in unknowns)):
        raise TypeError(f"unknowns must map names to first guesses, got {unknowns!r}")
    guesses = {name: as_doubles(value, f"unknowns[{name!r}]") for name, value in unknowns.items()}
    if wrong := [name for name, guess in guesses.items() if guess.numel() > 1]:
        raise ValueError(f"unknowns[{wrong[0]!r}] must be one number")
    return {name: guess.item() for name, guess in guesses.items()}


def as_constraints(equations: Any, outputs: int, guesses: dict[str, float]) -> list[Constraint]:
    """The equations, on one device: the first that is not the CPU, if they name any."""
    kinds = Equation | DifferentialEquation
    listed = [equations] if isinstance(equations, kinds) else list(equations)
    if not all(isinstance(equation, kinds) for equation in listed):
        raise TypeError("equations must hold Equations or DifferentialEquations")
    if not any(equation.weight for equation in listed):
        raise ValueError("equations must hold at least one equation with a weight above 0")
    points = [as_doubles(e.points, f"the points of equation {i}") for i, e in enumerate(listed)]
    widths = [len(p[0].reshape(-1)) for p in points]
    if len(set(widths)) > 1:
        raise ValueError(
            f"the points of all equations must have the same columns, got {widths}. "
            "One point of several columns is [[a, b]]"
        )
    device = next((p.device for p in points if not p.is_cpu), points[0].device)
    found, unused = [], set(guesses)
    for i, (equation, given) in enumerate(zip(listed, points)):
        constraint = _constraint(f"equation {i}", equation, given.to(device), outputs, [*guesses])
        constraint, used = _tried(constraint, outputs, given.new_tensor([*guesses.values()]))
        found.append(constraint)
        unused -= used
    if unused:
        raise ValueError(f"no equation depends on the unknowns {sorted(unused)}")
    return found


def _constraint(
    name: str, equation: Any, given: Tensor, outputs: int, unknown_names: Sequence[str]
) -> Constraint:
    rows, weight = along_a_curve(given.reshape(len(given), -1)), float(equation.weight)
    if isinstance(equation, Equation):
        return Constraint(name, given, rows, equation.residual, unknown_names, weight)
    terms, rhs = at_points(equation, given.squeeze(1) if given.dim() == 2 else given, outputs)

    def residual(x: Tensor, u: Any) -> Tensor:
        return sum(factor * u(order).view_as(rhs) for order, factor in terms.items()) - rhs

    return Constraint(name, given, rows, residual, unknown_names, weight, equation.regularizer)


def _tried(constraint: Constraint, outputs: int, guesses: Tensor) -> tuple[Constraint, set[str]]:
    """Calls the residual on random functions. Returns what that showed, and the unknowns in it."""
    generator, like = seeds.generator(0), constraint.given

    def uniform(*shape: int) -> Tensor:
        return torch.rand(shape, generator=generator, dtype=like.dtype, device="cpu").to(like)

    def function(count: int, low: float, high: float) -> Derivatives:
        return cache(lambda orders: low + (high - low) * uniform(count, outputs))

    _refuse_broadcasts(constraint, outputs, guesses.to(like))
    unknowns = guesses.to(like) + 0.1 * uniform(len(guesses)) * (guesses.to(like).abs() + 1e-3)
    small, large = function(len(like), 0.1, 0.9), function(len(like), -1e3, 1e3)
    try:
        first, second = constraint.tangent(small, unknowns), constraint.tangent(large, unknowns)
    except (IndexError, RuntimeError) as error:
        shapes = f"x of shape {list(like.shape)} and outputs={outputs}"
        raise ValueError(
            f"the residual of {constraint.name} failed for {shapes}: {error}"
        ) from error
    _refuse_coupled_rows(constraint, small, unknowns)
    _refuse_singular_points(constraint, outputs, unknowns)
    pairs = [(slope, second.slopes.get(o, -slope)) for o, slope in first.slopes.items()]
    by_unknown = torch.cat([first.by_unknown, second.by_unknown]).ne(0).flatten(0, 1).any(0)
    used = {name for name, is_used in zip(constraint.unknown_names, by_unknown) if is_used}
    if not (used or any(a.any() or b.any() for a, b in pairs)):
        raise ValueError(
            f"the residual of {constraint.name} does not depend on u. Compute it with torch "
            "operations, and do not detach it"
        )
    try:
        half = replace(constraint, rows=constraint.rows[::2], takes_subsets=True)
        of_half = half.residual(lambda orders: small(orders)[::2], unknowns)
        takes_subsets = torch.allclose(of_half, first.residual[::2], 1e-12, 1e-12, equal_nan=True)
    except (RuntimeError, ValueError, IndexError):  # It may hold a value for each point.
        takes_subsets = False
    is_linear = not used and all(torch.allclose(a, b, 1e-12, 0) for a, b in pairs)
    return replace(constraint, is_linear=is_linear, takes_subsets=takes_subsets), used


def _refuse_broadcasts(constraint: Constraint, outputs: int, unknowns: Tensor) -> None:
    """Refuses a residual that broadcasts [n] along the wrong axis, before a large one is made."""

    def at(rows: Tensor) -> Tensor | None:
        some = replace(constraint, rows=rows, takes_subsets=True)
        try:
            return some.residual(lambda orders: unknowns.new_ones(len(rows), outputs), unknowns)
        except (RuntimeError, ValueError, IndexError):  # The call on all points will report it.
            return None

    rows, wide = constraint.rows, at(constraint.rows.new_zeros(_MORE_THAN_COMPONENTS))
    is_broadcast = wide is not None and wide.shape[1] >= _MORE_THAN_COMPONENTS
    if wide is None and len(rows) == outputs:  # Then [n] and [n, outputs] broadcast by chance.
        whole, alone = at(rows), [at(row) for row in rows.split(1)]
        if whole is not None and all(row is not None for row in alone):
            is_broadcast = not torch.allclose(whole, torch.cat(alone), equal_nan=True)  # type: ignore[arg-type]
    if is_broadcast and len(rows) > 1:
        raise ValueError(
            f"the residual of {constraint.name} broadcasts its points along the wrong axis. u() is "
            "[n] for one output and else [n, outputs], and x has the shape of the points"
        )


def _refuse_singular_points(whole: Constraint, outputs: int, unknowns: Tensor) -> None:
    """Refuses a residual that is not finite at some points, whatever the values of u are."""

    def is_finite_for(value: float) -> Tensor:
        values = unknowns.new_full((len(whole), outputs), value)
        return whole.residual(lambda orders: values, unknowns).isfinite().all(1)

    if (is_finite := is_finite_for(0.5)).all():
        return
    is_finite |= is_finite_for(1e3) | is_finite_for(-1e3) | is_finite_for(0.0)
    if is_finite.any() and not is_finite.all():
        point = whole.points[~is_finite][0].squeeze().tolist()
        raise ValueError(f"the residual of {whole.name} holds NaN or infinity at the point {point}")


def _refuse_coupled_rows(some: Constraint, derivatives: Derivatives, unknowns: Tensor) -> None:
    leaves: list[Tensor] = []

    def leaf(orders: Orders) -> Tensor:
        leaves.append(derivatives(orders).detach().requires_grad_())
        return leaves[-1]

    with torch.enable_grad():
        residual = some.residual(leaf, unknowns)
        for row in {0, len(some) // 2, len(some) - 1}:
            for slope in gradients(residual[row].sum(), leaves):
                if slope.nan_to_num().index_fill(0, some.rows.new_tensor(row), 0).any():
                    raise ValueError(
                        f"a row of the residual of {some.name} depends on u at other points, "
                        "but must depend on its own point only"
                    )
