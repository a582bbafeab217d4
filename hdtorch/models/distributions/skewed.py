"""Predictive distributions of a given mean, which may be skewed and may end at zero.

An error ε follows a mixture of normals with mean 0, and each row has a scale s. Then y is

- mean + s ε, if it is `FREE`;
- mean · h(s ε) / E[h(s ε)] otherwise, where h(t) is 1 + t for t ≥ 0. Below, h is exp(t) for
  `POSITIVE` values, and max(1 + t, 0) for those `WITH_ZEROS`, which so have a mass at zero.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.distributions import Distribution, constraints

from hdtorch._core.inputs import as_tensor

FREE, POSITIVE, WITH_ZEROS = "free", "positive", "with zeros"
_NODES, _REACH = 49, 6.0  # Quadrature of a normal: steps of σ / 4, out to 6σ (2e-9 lies beyond).
_Size = torch.Size | tuple[int, ...] | list[int]


class Mixture(NamedTuple):
    """A mixture of K normals: their weights, means and standard deviations, each [K]."""

    shares: Tensor
    centres: Tensor
    widths: Tensor

    def standardised(self, errors: Tensor) -> Tensor:
        return (errors[..., None] - self.centres) / self.widths

    def log_terms(self, errors: Tensor) -> Tensor:
        """The log of each normal's weighted density, [..., K]."""
        peaks = (self.shares / self.widths).log() - math.log(2 * math.pi) / 2
        return peaks - self.standardised(errors).square() / 2

    def cdf(self, errors: Tensor) -> Tensor:
        return torch.special.ndtr(self.standardised(errors)) @ self.shares

    def icdf(self, shares: Tensor) -> Tensor:
        """By bisection, between the normals' own quantiles."""
        own = self.centres + torch.special.ndtri(shares)[..., None] * self.widths
        low, high = own.aminmax(dim=-1)
        for _ in range(55):  # Enough for the 53 bits of a double.
            middle = (low + high) / 2
            short = self.cdf(middle) < shares
            low, high = torch.where(short, middle, low), torch.where(short, high, middle)
        return (low + high) / 2

    def quadrature(self) -> Tensor:
        """Nodes and weights, [2, Q]."""
        z = torch.linspace(-_REACH, _REACH, _NODES, dtype=torch.float32, device="cpu")
        z = z.to(self.widths)
        nodes = self.centres[:, None] + self.widths[:, None] * z
        return torch.stack([nodes, self.shares[:, None] * (-z * z / 2).softmax(0)]).flatten(1)


def lifted(t: Tensor, bound: str) -> Tensor:
    """h(t). TorchScript cannot read global strings, so scripted functions spell the bounds out."""
    if bound == "positive":
        return t.clamp(max=0).exp() + t.clamp(min=0)
    return (1 + t).clamp(min=0)


def lowered(h: Tensor, bound: str) -> Tensor:
    """The inverse of h. Where h is flat, it gives the greatest t."""
    return h.clamp(0, 1).log() + (h - 1).clamp(min=0) if bound == POSITIVE else h - 1


class Frame(NamedTuple):
    """For each row, the parameters of the map from ε to y, and the moments of y."""

    mean: Tensor
    scale: Tensor  # s
    factor: Tensor  # mean / E[h(s ε)]
    stddev: Tensor


def framed(mean: Tensor, scale: Tensor, quadrature: Tensor, bound: str) -> Frame:
    nodes, weights = quadrature.unbind()
    if bound == "free":
        stddev = scale * (weights * nodes.square()).sum().sqrt()
        return Frame(mean, scale, torch.ones_like(mean), stddev)
    values = lifted(scale.unsqueeze(1) * nodes, bound)
    expectation = (values * weights).sum(1)
    std = ((values - expectation.unsqueeze(1)).square() * weights).sum(1).sqrt()
    return Frame(mean, scale, mean / expectation, mean / expectation * std)


def landed(errors: Tensor, frame: Frame, bound: str) -> Tensor:
    """Maps errors ε to y."""
    if bound == "free":
        return frame.mean + frame.scale * errors
    return frame.factor * lifted(frame.scale * errors, bound)


def errors_of(y: Tensor, frame: Frame, bound: str) -> Tensor:
    """Maps y back to errors ε."""
    t = y - frame.mean if bound == FREE else lowered(y / frame.factor, bound)
    return t / frame.scale


class Skewed(Distribution):
    """y for each of n rows. Where zero has a mass, `log_prob(0)` is the log of that mass."""

    arg_constraints = {}

    def __init__(self, frame: Frame, errors: Mixture, bound: str) -> None:
        super().__init__(frame.mean.shape, validate_args=False)
        self._frame, self._errors, self._bound = frame, errors, bound

    @property
    def support(self) -> Any:
        supports = {POSITIVE: constraints.positive, WITH_ZEROS: constraints.nonnegative}
        return supports.get(self._bound, constraints.real)

    @property
    def mean(self) -> Tensor:
        return self._frame.mean

    @property
    def variance(self) -> Tensor:
        return self._frame.stddev.square()

    @property
    def mode(self) -> Tensor:
        """By ever finer grids between the quantiles of 0.1% and 99.9%."""
        low, high = self._errors.icdf(self.mean.new_tensor([[0.001], [0.999]]))
        for count in (129, 17, 17, 17, 17):
            step = (high - low) / (count - 1)
            grid = low + step * torch.arange(count, dtype=low.dtype, device=low.device)[:, None]
            y = landed(grid, self._frame, self._bound)
            best = self._log_density(y).argmax(0, keepdim=True)
            low = grid.expand_as(y).gather(0, best)[0] - step
            high = low + 2 * step
        return y.gather(0, best)[0]

    def log_prob(self, value: Tensor) -> Tensor:
        y = self._read(value)
        logs = self._log_density(y)
        if self._bound == WITH_ZEROS:
            below = self._errors.standardised(-1 / self._frame.scale)
            mass = (torch.special.log_ndtr(below) + self._errors.shares.log()).logsumexp(-1)
            logs = torch.where(y == 0, mass, logs)
        return logs.masked_fill(~self.support.check(y) & ~y.isnan(), -math.inf)

    def cdf(self, value: Tensor) -> Tensor:
        y = self._read(value)
        shares = self._errors.cdf(errors_of(y, self._frame, self._bound))
        return shares if self._bound == FREE else shares * (y >= 0)

    def icdf(self, value: Tensor) -> Tensor:
        return landed(self._errors.icdf(self._read(value)), self._frame, self._bound)

    def sample(self, sample_shape: _Size = ()) -> Tensor:
        shares, centres, widths = self._errors
        shape = (*sample_shape, *self.batch_shape)
        draws = torch.rand(shape, dtype=shares.dtype, device=shares.device)
        which = torch.bucketize(draws, shares.cumsum(0)[:-1])
        errors = centres[which] + widths[which] * torch.randn_like(draws)
        return landed(errors, self._frame, self._bound)

    def _log_density(self, y: Tensor) -> Tensor:
        _, scale, factor, _ = self._frame
        logs = self._errors.log_terms(errors_of(y, self._frame, self._bound)).logsumexp(-1)
        return logs - (scale * (y.minimum(factor) if self._bound == POSITIVE else factor)).log()

    def _read(self, value: Tensor) -> Tensor:
        return as_tensor(value, "value").to(self.mean)


class Several(Distribution):
    """Independent distributions of shape [n], as one of shape [n, k]."""

    arg_constraints = {}

    def __init__(self, parts: Sequence[Distribution]) -> None:
        super().__init__(torch.Size([*parts[0].batch_shape, len(parts)]), validate_args=False)
        self._parts = parts

    @property
    def support(self) -> Any:
        return constraints.stack([part.support for part in self._parts], -1)

    @property
    def mean(self) -> Tensor:
        return torch.stack([part.mean for part in self._parts], -1)

    @property
    def variance(self) -> Tensor:
        return torch.stack([part.variance for part in self._parts], -1)

    @property
    def mode(self) -> Tensor:
        return torch.stack([part.mode for part in self._parts], -1)

    def log_prob(self, value: Tensor) -> Tensor:
        return self._each(lambda part, column: part.log_prob(column), value)

    def cdf(self, value: Tensor) -> Tensor:
        return self._each(lambda part, column: part.cdf(column), value)

    def icdf(self, value: Tensor) -> Tensor:
        return self._each(lambda part, column: part.icdf(column), value)

    def sample(self, sample_shape: _Size = ()) -> Tensor:
        return torch.stack([part.sample(sample_shape) for part in self._parts], -1)

    def _each(self, method: Callable[[Distribution, Tensor], Tensor], value: Tensor) -> Tensor:
        value = as_tensor(value, "value")
        columns = value.expand(*value.shape[:-1], len(self._parts)).unbind(-1)
        return torch.stack([method(*pair) for pair in zip(self._parts, columns)], -1)
