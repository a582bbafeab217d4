"""The kernels of the encoders that the tuner may choose, at infinite D, and sums of them."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from hdtorch import packed
from hdtorch._core.modes import may_round_products
from hdtorch.auto.gaussian_process import GaussianProcess
from hdtorch.backends import triangles
from hdtorch.encoders.base import Encoder
from hdtorch.encoders.fourier import FourierEncoder
from hdtorch.encoders.identity import IdentityEncoder
from hdtorch.encoders.interval import IntervalEncoder
from hdtorch.encoders.ngram import CODE_POINTS, NGramEncoder
from hdtorch.encoders.product import ProductEncoder
from hdtorch.encoders.symbol import SymbolEncoder

# Maps a loss's gradient in the entries of a kernel matrix to its gradient in the log length scales.
Pullback = Callable[[Tensor], Tensor]
_GRAM_DIM = 2048  # N-grams have no closed form, so an encoding with 2% of noise stands in.
# Below these exponents, products of kernel values would be denormal numbers, which are slow.
_LEAST_EXPONENT, _LEAST_SINGLE_EXPONENT = -60, -30
_MOST_SINGLE_SQUARE = 200  # A row's squared norm up to which float32 keeps distances to 1e-4.
# Judgements: doubles cost little up to so many rows, and are needed below this α.
_MOST_PRECISE, _LEAST_SINGLE_ALPHA = 750, 3e-3
_IDLE = 0.002  # A judgement: a column with less of a product's inverse length scales is dropped.
# Below this distance the kernel of Fourier signs is a straight line, and above it three terms of
# its series suffice, each to 1e-6.
_STRAIGHT, _HARMONICS, _CUSP_SLOPE = 0.7, (1, 3, 5), (2 / math.pi) ** 1.5


def no_slope(weights: Tensor) -> Tensor:
    """The pullback of a kernel that ignores its one length scale."""
    return torch.zeros(1, dtype=torch.float64)


@dataclass
class Component:
    """One term of a kernel, with the encoder that approximates it."""

    columns: Tensor
    logs: Tensor  # The log of its variance, and then of each column's length scale.
    dim: int
    demand: float = 0.0  # Its degrees of freedom, over the share of its components that vary.
    is_packed: ClassVar[bool] = True

    @classmethod
    def of(cls, columns: Tensor, variance: float, scales: Any = (1.0,), **more: Any) -> "Component":
        """A term whose `dim` is yet to be set."""
        logs = torch.tensor([variance, *scales], dtype=torch.float64).log()
        return cls(columns, logs, 0, **more)

    @property
    def variance(self) -> float:
        return math.exp(self.logs[0])

    @property
    def log_scales(self) -> Tensor:
        return self.logs[1:]

    @property
    def inverse_scales(self) -> Tensor:
        return (-self.log_scales).exp()

    def scaled(self, x: Tensor) -> Tensor:
        """Its columns of x, in units of their length scales."""
        return x.gather(-1, self.columns.expand(*x.shape[:-1], -1)) / self.log_scales.exp()

    def between(self, a: Tensor, b: Tensor) -> Tensor:
        """The kernel of rows [..., n, F] and [..., m, F] -> [..., n, m]."""
        raise NotImplementedError

    def on_block(self, x: Tensor, dtype: torch.dtype = torch.float64) -> tuple[Tensor, Pullback]:
        """`between(x, x)` and its pullback. Neither need be more precise than `dtype`."""
        return self.between(x, x), no_slope

    def varying_share(self) -> tuple[float, np.ndarray | float]:
        """The share of the encoder's components that vary over standardised data, and the gradient
        of its logarithm in the log length scales."""
        return 1.0, 0.0

    def drop_idle_columns(self) -> None:
        """Drops those that cost time, and whose length scales are too long to matter."""

    def encoder(self, seed: int) -> Encoder:
        raise NotImplementedError


class Triangles(Component):
    """A product of interval encodings: rough, local, and packed."""

    def between(self, a: Tensor, b: Tensor) -> Tensor:
        return triangles.kernel(self.scaled(a), self.scaled(b))

    def on_block(self, x: Tensor, dtype: torch.dtype = torch.float64) -> tuple[Tensor, Pullback]:
        u = self.scaled(x).float()
        kernel = triangles.kernel(u, u)
        return kernel, lambda weights: triangles.slopes(u, weights.float() * kernel)

    def drop_idle_columns(self) -> None:
        rates = self.inverse_scales
        kept = rates >= min(_IDLE * min(float(rates.sum()), 1.0), float(rates.max()))
        self.columns = self.columns[kept]
        self.logs = torch.cat([self.logs[:1], self.log_scales[kept]])

    def varying_share(self) -> tuple[float, np.ndarray | float]:
        # Data spans about 4, and every other edge flips the sign.
        rates = 2 * self.inverse_scales.numpy()
        share = -math.expm1(-float(rates.sum()))
        return share, rates * (1 - 1 / share)

    def encoder(self, seed: int) -> Encoder:
        scales = enumerate(self.log_scales.exp().tolist())
        return ProductEncoder(
            IntervalEncoder(-torch.inf, torch.inf, s, self.dim, seed=seed + j) for j, s in scales
        )


class Gaussian(Component):
    """Real Fourier features: smooth."""

    is_packed = False

    def between(self, a: Tensor, b: Tensor) -> Tensor:
        return self._profile(_exponents(self.scaled(a), self.scaled(b)))[0]

    def on_block(self, x: Tensor, dtype: torch.dtype = torch.float64) -> tuple[Tensor, Pullback]:
        u = self.scaled(x)
        u -= u.mean(0)
        if not self.is_packed and u.square().sum(1).max() <= _MOST_SINGLE_SQUARE:
            u = u.to(dtype)
        kernel, derivative = self._profile(_exponents(u, u))

        def pullback(weights: Tensor) -> Tensor:
            weighted = weights * derivative
            return 2 * (weighted.sum(1) @ u.square() - (u * (weighted @ u)).sum(0))

        return kernel, pullback

    def encoder(self, seed: int) -> Encoder:
        sizes = len(self.columns), self.dim, self.log_scales.exp()
        return FourierEncoder(*sizes, bipolar=self.is_packed, structured=True, seed=seed)

    def _profile(self, exponents: Tensor) -> tuple[Tensor, Tensor]:
        """The kernel as a function of −distance² / 2, and its derivative."""
        return exponents.exp_(), exponents


class FourierSigns(Gaussian):
    """The signs of Fourier features: packed. Like any kernel of bits, it has a cusp at zero."""

    is_packed = True

    def varying_share(self) -> tuple[float, np.ndarray | float]:
        # Data spans 4, and a half-wave π.
        squares = (4 / math.pi * self.inverse_scales.numpy()) ** 2
        rate = math.sqrt(squares.sum())
        share = -math.expm1(-rate)
        return share, squares / rate * (1 - 1 / share)

    def _profile(self, exponents: Tensor) -> tuple[Tensor, Tensor]:
        distances = (-2 * exponents).sqrt()
        waves = [(m * m * exponents).clamp_(min=_LEAST_EXPONENT).exp_() for m in _HARMONICS]
        series = sum(wave / (m * m) for m, wave in zip(_HARMONICS, waves)) * (8 / math.pi**2)
        is_near, cusp = distances < _STRAIGHT, (distances > 1e-6) * _CUSP_SLOPE / (distances + 1e-9)
        kernel = torch.where(is_near, 1 - _CUSP_SLOPE * distances, series)
        return kernel, torch.where(is_near, cusp, sum(waves) * (8 / math.pi**2))


def _exponents(a: Tensor, b: Tensor) -> Tensor:
    """−‖a − b‖² / 2 for all pairs of rows."""
    of_a, of_b = a.square().sum(-1)[..., :, None] / 2, b.square().sum(-1)[..., None, :] / 2
    least = _LEAST_EXPONENT if a.dtype == torch.float64 else _LEAST_SINGLE_EXPONENT
    return (a @ b.mT).sub_(of_a).sub_(of_b).clamp_(least, 0)


class Lines(Component):
    """A slope for each column. Its `dim` is their number."""

    is_packed = False

    def between(self, a: Tensor, b: Tensor) -> Tensor:
        return a[..., self.columns] @ b[..., self.columns].mT / self.dim

    def encoder(self, seed: int) -> Encoder:
        return IdentityEncoder(self.dim)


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


@dataclass
class Kernel:
    """Σ varianceᵢ kᵢ, and the log variance of the noise, for standardised targets."""

    components: list[Component]
    log_noise: Tensor

    @property
    def variance(self) -> float:
        return sum(component.variance for component in self.components)

    @property
    def alpha(self) -> float:
        """Ridge's α, for the kernel scaled to a variance of 1."""
        return float(self.log_noise.exp()) / self.variance

    @property
    def parameter_count(self) -> float:
        """About how many were tuned. A term's long length scales hardly count beside its short."""
        rates = [c.inverse_scales for c in self.components]
        return sum(1 + float(r.sum() ** 2 / r.square().sum()) for r in rates)

    def between(self, a: Tensor, b: Tensor) -> Tensor:
        """The kernel of two sets of rows, scaled to 1 on the diagonal."""
        first, *rest = (
            c.between(a, b).double() * (c.variance / self.variance) for c in self.components
        )
        return sum(rest, first)

    def residuals(self, x: Tensor, y: Tensor, w: Tensor, groups: Tensor | None = None) -> Tensor:
        """Of targets [n, k] with weights [n], as each row or each group is left out in turn."""
        covariance = self.between(x, x) + 1  # With the intercept's prior.
        covariance.diagonal().add_(self.alpha / w + 1e-4)
        process = GaussianProcess(covariance.to(dtype := self.precision(w)))
        return process.left_out_residuals(y.to(dtype), groups).double()

    def precision(self, w: Tensor, device: str = "cpu") -> torch.dtype:
        """In which to factorise its matrix, for rows with these weights."""
        is_noisy = self.alpha >= _LEAST_SINGLE_ALPHA * float(w.max())
        is_single = is_noisy and len(w) > _MOST_PRECISE and not may_round_products(device)
        return torch.float32 if is_single else torch.float64

    def relevance(self, width: int) -> Tensor:
        """How much each column counts in a distance: by its inverse length scales, up to 4."""
        total = torch.zeros(width, dtype=torch.float64)
        for c in self.components:
            if not isinstance(c, Symbols | Grams | Lines):
                total[c.columns] += c.variance**0.25 * c.inverse_scales.clamp(max=4.0)
        return total

    def members(self, seed: int) -> list[tuple[Encoder, list[int], float]]:
        """For a `StackEncoder`. A term's bits depend on the seed and on its own place alone."""
        return [
            (c.encoder(seed + 1000 * i), c.columns.tolist(), c.variance / self.variance)
            for i, c in enumerate(self.components)
        ]
