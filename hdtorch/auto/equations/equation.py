"""An equation as the user writes it."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from hdtorch._core.inputs import as_count, as_positive

Orders = tuple[int, ...]  # Of a partial derivative, with one for each column.


def as_orders(order: Any, width: int, least: int = 0) -> Orders:
    """Checks an integer or a sequence of them. None at all, or one zero, is the function itself."""
    listed = order.tolist() if hasattr(order, "tolist") else order
    listed = listed if isinstance(listed, list | tuple) else [listed]
    orders = tuple(as_count(o, "an order", least) for o in listed)
    if orders in ((), (0,)):
        return (0,) * width
    if len(orders) != width:
        raise ValueError(f"a derivative needs an order for each of {width} columns, got {orders}")
    return orders


class UnknownFunction:
    """The `u` of a residual. It notes which derivatives were asked for, in `used`."""

    def __init__(
        self, derivative: Callable[[Orders], Tensor], unknowns: Mapping[str, Tensor], width: int
    ) -> None:
        self._derivative, self._unknowns, self._width = derivative, unknowns, width
        self.used: dict[Orders, Tensor] = {}

    def __call__(self, *order: Any) -> Tensor:
        orders = as_orders(order[0] if len(order) == 1 else order, self._width, least=-1)
        if orders not in self.used:
            self.used[orders] = self._derivative(orders)
        return self.used[orders].squeeze(1).clone()  # The residual may change it in place.

    def __getitem__(self, name: str) -> Tensor:
        if not (isinstance(name, str) and name in self._unknowns):
            raise ValueError(
                f"u[{name!r}] is not among the unknowns, {list(self._unknowns)}. Give its first "
                "guess in `unknowns`, or write u()[:, i] for an output"
            )
        return self._unknowns[name].clone()


@dataclass(frozen=True, eq=False)
class Equation:
    """A residual that `solve_equations` makes zero at some points.

    Boundary and initial conditions are equations too. In `residual(x, u)`:

    - `x` holds the points in float64, in the shape that they were given in. It may be any subset.
    - `u()` is the solution there, [n] or [n, outputs].
    - `u(2, 0)` is a derivative, with an order for each column.
    - `u["name"]` is an unknown constant.

    Args:
        points: Where it must hold, [n] or [n, F].
        residual: Gives [n], or [n, r] for r equations at once, by torch operations on u. A row
            depends on its own point only.
        weight: Its weight in the sum of squares. Every equation is first divided by the size of its
            terms, so this matters only where they cannot all hold.

    >>> import torch
    >>> logistic = Equation(torch.linspace(0, 5, 100), lambda t, u: u(1) - u() * (1 - u()))
    """

    points: Any
    residual: Callable[[Tensor, Any], Any]
    weight: float = 1.0

    def __post_init__(self) -> None:
        as_positive(self.weight, "weight", or_zero=True)
        if not callable(self.residual):
            raise TypeError(f"residual must be a function of (x, u), got {self.residual!r}")
