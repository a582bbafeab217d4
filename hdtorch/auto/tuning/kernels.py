"""The expected kernels of the encoders that the tuner may choose, with their gradients."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Any

import torch
from torch import Tensor

from hdtorch import packed
from hdtorch.encoders.base import Encoder
from hdtorch.encoders.fourier import FourierEncoder
from hdtorch.encoders.interval import IntervalEncoder
from hdtorch.encoders.ngram import CODE_POINTS, NGramEncoder
from hdtorch.encoders.product import ProductEncoder
from hdtorch.encoders.symbol import SymbolEncoder

# From the sum's weights on each entry of a kernel matrix to its gradient in the log length scales.
Pullback = Callable[[Tensor], Tensor]
_GRAM_DIM = 2048  # N-grams have no cheaper expected kernel than a small encoding.
_LEAST_EXPONENT = -60  # Products of smaller values would be denormal, and slow.
_LEAST_SINGLE_EXPONENT = -30  # The same in single precision.
_MOST_SINGLE_SQUARE = 200  # Of a scaled row. Beyond it, float32 would lose the distances.
_IDLE = 0.002  # A column's share of a product's inverse length scales, or of 1 if that is less.


@dataclass
class Component:
    """One term of the kernel. `logs` holds its log variance, and then each column's log scale."""

    columns: Tensor
    logs: Tensor
    dim: int
    demand: float = 0.0  # The degrees of freedom that it spends, over its active share.

    @classmethod
    def of(cls, columns: Tensor, variance: float, scales: Any = (1.0,), **more: Any) -> "Component":
        """With its dim yet to be given."""
        logs = torch.tensor([variance, *scales], dtype=torch.float64).log()
        return cls(columns, logs, 0, **more)

    @property
    def variance(self) -> float:
        return math.exp(self.logs[0])

    @property
    def log_scales(self) -> Tensor:
        return self.logs[1:]

    @property
    def scales(self) -> Tensor:
        return self.log_scales.exp()

    def scaled(self, x: Tensor) -> Tensor:
        return x.gather(-1, self.columns.expand(*x.shape[:-1], -1)) / self.scales

    def between(self, a: Tensor, b: Tensor) -> Tensor:
        """The kernel of rows [..., n, F] and [..., m, F] -> [..., n, m]."""
        raise NotImplementedError

    def on_block(self, x: Tensor, dtype: torch.dtype = torch.float64) -> tuple[Tensor, Pullback]:
        """The kernel of some rows, and its pullback. Neither need be more precise than `dtype`."""
        return self.between(x, x), lambda weights: torch.zeros_like(self.log_scales)

    def active(self) -> tuple[float, Tensor | float]:
        """The share of the encoder's components that vary over standardised data, and the gradient
        of its logarithm in the log length scales."""
        return 1.0, 0.0

    def drop_idle_columns(self) -> None:
        """Those that cost time, and whose length scales are too long to matter."""

    def encoder(self, seed: int) -> Encoder:
        raise NotImplementedError


class Triangles(Component):
    """A product of interval encodings: rough, local, and packed."""

    def between(self, a: Tensor, b: Tensor) -> Tensor:
        kernel = torch.ones((), dtype=torch.float32)
        for p, q in zip(self.scaled(a).float().unbind(-1), self.scaled(b).float().unbind(-1)):
            kernel = (p[..., :, None] - q[..., None, :]).abs_().neg_().add_(1).relu_().mul_(kernel)
        return kernel

    def on_block(self, x: Tensor, dtype: torch.dtype = torch.float64) -> tuple[Tensor, Pullback]:
        u = self.scaled(x).float().T
        u = u - u.amin(1, keepdim=True)
        # A column of two values has one factor or none, so that all such take one matrix product.
        gaps = u.amax(1)
        is_flag = ((u == 0) | (u == gaps[:, None])).all(1)
        flags, gaps, u = (u[is_flag] > 0).float(), gaps[is_flag], u[~is_flag].contiguous()
        kernel, rests = u.new_ones(len(x), len(x)), (1 - gaps).clamp(min=1e-20)
        ratios = []  # Of distance to factor. Column by column, the matrices stay in cache.
        for column in u:
            distances = (column[:, None] - column).abs_()
            factors = (1 - distances).relu_()
            kernel *= factors
            ratios.append(distances.div_(factors.clamp_(min=1e-20)).flatten())
        if len(flags):
            one_way = (flags.T * rests.log()) @ (1 - flags)
            kernel *= (one_way + one_way.T).clamp_(min=_LEAST_SINGLE_EXPONENT).exp_()

        def pullback(weights: Tensor) -> Tensor:
            weighted, slopes = weights.float() * kernel, torch.empty(len(is_flag))
            slopes[~is_flag] = u.new_tensor([float(r @ weighted.flatten()) for r in ratios])
            differing = 2 * ((flags @ weighted) * (1 - flags)).sum(1)
            slopes[is_flag] = differing * gaps / rests * (gaps < 1)
            return slopes

        return kernel, pullback

    def drop_idle_columns(self) -> None:
        rates = (-self.log_scales).exp()
        kept = rates >= min(_IDLE * min(float(rates.sum()), 1.0), float(rates.max()))
        self.columns, self.logs = (
            self.columns[kept],
            torch.cat([self.logs[:1], self.log_scales[kept]]),
        )

    def active(self) -> tuple[float, Tensor | float]:
        rates = 2 * (-self.log_scales).exp()
        share = -math.expm1(-float(rates.sum()))
        return share, rates * (1 - 1 / share)

    def encoder(self, seed: int) -> Encoder:
        scales = enumerate(self.scales.tolist())
        return ProductEncoder(
            IntervalEncoder(-torch.inf, torch.inf, s, self.dim, seed=seed + j) for j, s in scales
        )


class Gaussian(Component):
    """Real Fourier features: smooth."""

    def between(self, a: Tensor, b: Tensor) -> Tensor:
        return _gaussian(self.scaled(a), self.scaled(b))

    def on_block(self, x: Tensor, dtype: torch.dtype = torch.float64) -> tuple[Tensor, Pullback]:
        u = self.scaled(x)
        u -= u.mean(0)
        u = u.to(dtype) if u.square().sum(1).max() <= _MOST_SINGLE_SQUARE else u
        kernel = _gaussian(u, u)

        def pullback(weights: Tensor) -> Tensor:
            weighted = weights * kernel
            return 2 * (weighted.sum(1) @ u.square() - (u * (weighted @ u)).sum(0))

        return kernel, pullback

    def encoder(self, seed: int) -> Encoder:
        return FourierEncoder(len(self.columns), self.dim, self.scales, structured=True, seed=seed)


def _gaussian(a: Tensor, b: Tensor) -> Tensor:
    of_a, of_b = a.square().sum(-1)[..., :, None] / 2, b.square().sum(-1)[..., None, :] / 2
    least = _LEAST_EXPONENT if a.dtype == torch.float64 else _LEAST_SINGLE_EXPONENT
    return (a @ b.mT).sub_(of_a).sub_(of_b).clamp_(least, 0).exp_()


@dataclass
class Symbols(Component):
    """An effect of its own for each category of one column."""

    count: int = 0

    def between(self, a: Tensor, b: Tensor) -> Tensor:
        return (a[..., self.columns] == b[..., self.columns].mT).float()

    def encoder(self, seed: int) -> Encoder:
        return SymbolEncoder(self.count, self.dim, seed=seed)


@dataclass
class Grams(Component):
    """The n-grams of a text, whose columns hold its code points."""

    n: int = 3

    def between(self, a: Tensor, b: Tensor) -> Tensor:
        encoder = _small_encoder(self.n)
        words = encoder.packed(a[:, self.columns])
        others = words if b is a else encoder.packed(b[:, self.columns])
        return packed.inner(words, others, _GRAM_DIM)

    def encoder(self, seed: int) -> Encoder:
        return NGramEncoder(CODE_POINTS, self.n, self.dim, seed=seed)


@cache
def _small_encoder(n: int) -> NGramEncoder:
    with torch.inference_mode(False):
        return NGramEncoder(CODE_POINTS, n, _GRAM_DIM, seed=0)
