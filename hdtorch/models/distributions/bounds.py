"""The bounds of a density's domain as tensors, so that scripted code can read them."""

from typing import NamedTuple

import torch
from torch import Tensor

from hdtorch.encoders.shared.domain import Box, Domain
from hdtorch.models.distributions import support


class Bounds(NamedTuple):
    """A density's `_sides`, taken apart: one value for each column."""

    low: Tensor
    high: Tensor
    discrete: Tensor
    periodic: Tensor


def packed_bounds(domain: Domain) -> Tensor:
    """[4, F]. A finite set has no columns."""
    sides = domain.sides if isinstance(domain, Box) else []
    rows = [[side.low, side.high, side.discrete, side.periodic] for side in sides]
    return torch.tensor(rows, dtype=torch.float64, device="cpu").reshape(-1, 4).T.contiguous()


def bounds_of(packed: Tensor) -> Bounds:
    low, high, discrete, periodic = packed.unbind()
    return Bounds(low, high, discrete > 0, periodic > 0)


def _between(x: Tensor, low: Tensor, high: Tensor, periodic: Tensor) -> Tensor:
    if x.is_floating_point():  # Bounds round as x does: float32(0.1) lies within [0, 0.1].
        low, high = low.to(x.dtype), high.to(x.dtype)
    return torch.logical_or((x >= low) & (x <= high), periodic).all(1)


def in_bounds(x: Tensor, bounds: Bounds) -> Tensor:
    return _between(x, bounds.low, bounds.high, bounds.periodic)


def in_support(x: Tensor, edges: Tensor, bounds: Bounds, portable: bool) -> Tensor:
    slack = 1e-10 * edges.abs()  # A mean of equal models may have moved an edge off its value.
    lows, highs = (edges - slack)[0::2], (edges + slack)[1::2]
    if portable:  # ONNX has no searchsorted.
        stretch = (highs.unsqueeze(1) < x).sum(0)
    else:
        stretch = torch.searchsorted(
            torch.stack(highs.unbind(1)), torch.stack(x.double().unbind(1))
        )
        stretch = stretch.t()
    stretch = stretch.clamp(max=highs.shape[0] - 1)
    return _between(x, lows.gather(0, stretch), highs.gather(0, stretch), bounds.periodic)


def background(x: Tensor, edges: Tensor, bounds: Bounds) -> Tensor:
    """A density that is uniform on a bounded column, and Cauchy around the data on the others."""
    cauchy = support.tails(x, edges, bounds.low, bounds.high)
    length = bounds.high - bounds.low + bounds.discrete.to(bounds.low.dtype)
    factors = torch.where(length.isinf(), cauchy, 1 / length).clamp(min=1e-300)
    # The backward pass of `prod` would look for zeros, and so make the host wait for a GPU.
    return factors.log().sum(1).exp().clamp(min=1e-280)


def support_of(x: Tensor, domain: Domain, bounds: Bounds) -> Tensor:
    """The support that training rows give. It refuses rows outside the bounds."""
    if not isinstance(domain, Box):
        return torch.zeros(2, 0, dtype=torch.float64, device="cpu")
    if len(x) == 0:
        return torch.zeros(0, len(domain.sides), dtype=torch.float64, device="cpu")
    columns = x.reshape(len(x), -1)
    ends = torch.stack([torch.stack(column.aminmax()) for column in columns.T], 1)
    if not in_bounds(ends, bounds).all():
        raise ValueError("x holds a value outside the encoder's bounds, where p is 0")
    edges = support.around(columns, ends, domain)
    return edges.clamp(bounds.low.cpu(), bounds.high.cpu())
