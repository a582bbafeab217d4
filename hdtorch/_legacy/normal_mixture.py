"""The predictive distribution of older regressors."""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.distributions import Distribution, constraints

from hdtorch._core.inputs import as_tensor


class Errors(NamedTuple):
    """Predictions [...], and the weights and standard deviations [..., 3] of their normals."""

    loc: Tensor
    shares: Tensor
    widths: Tensor


class NormalMixture(Distribution):
    """A mixture of normals around one mean, which has heavy tails."""

    arg_constraints = {}
    support = constraints.real

    def __init__(self, errors: Errors) -> None:
        super().__init__(errors.loc.shape, validate_args=False)
        self._loc, self._shares, self._widths = errors

    @property
    def mean(self) -> Tensor:
        return self._loc

    mode = mean

    @property
    def variance(self) -> Tensor:
        return self._weighted_mean(self._widths.square())

    def log_prob(self, value: Tensor) -> Tensor:
        terms = (self._shares / self._widths).log() - self._z(value).square() / 2
        return terms.logsumexp(-1) - math.log(2 * math.pi) / 2

    def cdf(self, value: Tensor) -> Tensor:
        return self._weighted_mean(torch.special.ndtr(self._z(value)))

    def icdf(self, value: Tensor) -> Tensor:
        p = as_tensor(value, "value").to(self._loc)
        # The quantile lies between those of the narrowest and the widest normal.
        low, high = (torch.special.ndtri(p)[..., None] * self._widths).aminmax(dim=-1)
        for _ in range(50):  # Bisection, to about the precision of a double.
            middle = (low + high) / 2
            below = self._weighted_mean(torch.special.ndtr(middle[..., None] / self._widths)) < p
            low, high = torch.where(below, middle, low), torch.where(below, high, middle)
        return self._loc + (low + high) / 2

    def sample(self, sample_shape: torch.Size | tuple[int, ...] | list[int] = ()) -> Tensor:
        shape = (*sample_shape, *self.batch_shape)
        draws = torch.rand(*shape, 1, dtype=self._shares.dtype)
        which = (draws > self._shares.cumsum(-1)[..., :-1]).sum(-1, keepdim=True)
        widths = self._widths.expand(*shape, self._shares.shape[-1]).gather(-1, which)[..., 0]
        return self._loc + widths * torch.randn_like(widths)

    def _weighted_mean(self, values: Tensor) -> Tensor:
        return (values * self._shares).sum(-1)

    def _z(self, value: Tensor) -> Tensor:
        return (as_tensor(value, "value").to(self._loc) - self._loc)[..., None] / self._widths
