"""Pictures of kernels, transforms, densities and predictions. Needs matplotlib.

Each function draws on `ax`, or on the current axes, and returns them. Further keywords go to the
main matplotlib call.
"""

from collections.abc import Callable
from typing import Any

import matplotlib.pyplot as plt
import torch
from matplotlib.axes import Axes
from torch import Tensor, nn

from hdtorch._inputs import as_tensor
from hdtorch._module import like
from hdtorch.distributions.density import Density, sums_of
from hdtorch.encoders.base import Encoder
from hdtorch.encoders.wrapped import as_encoder
from hdtorch.functional import inner
from hdtorch.layers.inverse import InverseTransform
from hdtorch.layers.transform import Transform
from hdtorch.measure.domain import Box, Side, as_box

__all__ = ["band", "density", "kernel", "reconstruction"]


def _along(side: Side, count: int, device: torch.device) -> Tensor:
    if side.discrete:
        return torch.arange(side.low, side.high + 1, dtype=torch.float64, device=device)
    return torch.linspace(side.low, side.high, count, dtype=torch.float64, device=device)


def _points(encoder: Encoder, x: Any) -> Tensor:
    """Checked rows of one column: x, or else a grid over the encoder's bounds."""
    if x is None:
        try:
            box = encoder.input_domain()
        except ValueError:
            box = None
        if not isinstance(box, Box) or not box.bounded or len(box.sides) != 1:
            raise ValueError("x must be given, since the encoder has no bounded interval")
        x = _along(box.sides[0], 400, like(encoder).device)
    rows = encoder.read_rows(x).rows
    if rows.numel() != len(rows):
        raise ValueError("x must have one column")
    return rows


def _flat(values: Any) -> Any:
    return as_tensor(values, "values").detach().cpu().double().flatten().numpy()


@torch.no_grad()
def kernel(
    encoder: nn.Module,
    at: Any = None,
    x: Any = None,
    *,
    normalized: bool = False,
    ax: Axes | None = None,
    **style: Any,
) -> Axes:
    """Draws ⟨φ(x), φ(at)⟩ over x, or with `normalized` ⟨Δ(x), Δ(at)⟩.

    `at` defaults to the middle.
    """
    ax, encoder = ax or plt.gca(), as_encoder(encoder)
    rows = _points(encoder, x)
    centre = (
        rows[len(rows) // 2, None]
        if at is None
        else encoder.read_rows(as_tensor([at], "at", rows.device)).rows
    )
    encode = encoder.normalized if normalized else encoder
    ax.plot(_flat(rows), _flat(inner(encode(rows), encode(centre))), **style)
    ax.set(xlabel="x", ylabel="similarity")
    return ax


@torch.no_grad()
def reconstruction(
    encoder: nn.Module,
    f: Callable[[Tensor], Any],
    transform: Tensor | None = None,
    x: Any = None,
    *,
    ax: Axes | None = None,
    **style: Any,
) -> Axes:
    """Draws f dashed, and the inverse of `transform`, which by default is the transform of f."""
    ax, encoder = ax or plt.gca(), as_encoder(encoder)
    rows = _points(encoder, x)
    transform = Transform(encoder).of_function(f) if transform is None else transform
    ax.plot(_flat(rows), _flat(InverseTransform(encoder)(transform, rows)), **style)
    ax.plot(_flat(rows), _flat(f(rows)), "k--", linewidth=1)
    ax.set(xlabel="x")
    return ax


@torch.no_grad()
def density(model: Density, *, ax: Axes | None = None, **style: Any) -> Axes:
    """Draws a fitted density: a line, bars for symbols, or for two columns a heat map."""
    edges = sums_of(model).support
    box = as_box(model.encoder.input_domain())
    box = box if box.bounded else box.within(*edges[[0, -1]].tolist())
    if len(box.sides) > 2:
        raise ValueError("model must have one or two columns; draw a marginal")
    ax = ax or plt.gca()
    axes = [
        _along(side, 400 if len(box.sides) == 1 else 120, like(model).device) for side in box.sides
    ]
    values = _flat(model(torch.cartesian_prod(*axes)))
    if len(axes) == 2:
        ax.pcolormesh(
            *map(_flat, axes), values.reshape(len(axes[0]), -1).T, **{"cmap": "Blues", **style}
        )
        ax.set(xlabel="column 0", ylabel="column 1")
    else:
        (ax.bar if box.sides[0].discrete else ax.plot)(_flat(axes[0]), values, **style)
        ax.set(xlabel="x", ylabel="density")
    return ax


@torch.no_grad()
def band(
    model: Any, x: Any = None, coverage: float = 0.95, *, ax: Axes | None = None, **style: Any
) -> Axes:
    """Draws the mean and the central interval of a regressor's `predict_distribution` over x."""
    if not 0 < coverage < 1:
        raise ValueError(f"coverage must lie between 0 and 1, got {coverage}")
    ax = ax or plt.gca()
    rows = _points(model.encoder, x) if isinstance(model, nn.Module) else _flat(x)[:, None]  # type: ignore[arg-type]
    p = model.predict_distribution(rows)
    (line,) = ax.plot(_flat(rows), _flat(p.mean), **style)
    ends = (_flat(p.icdf(torch.full_like(p.mean, (1 + s * coverage) / 2))) for s in (-1, 1))
    ax.fill_between(_flat(rows), *ends, color=line.get_color(), alpha=0.2, linewidth=0)
    ax.set(xlabel="x", ylabel="y")
    return ax
