"""The features φ in which a solution is sought: u(x) = ⟨w, φ(x)⟩ for each output."""

import math
from dataclasses import dataclass
from functools import cache
from typing import Protocol

import torch
from torch import Tensor

from hdtorch.auto.equations.equation import Orders
from hdtorch.encoders.base import Encoder
from hdtorch.encoders.product import derivative
from hdtorch.models.regression.equation_misses import HIGHEST_ORDER, differentiated_intervals


class BasisAtPoints(Protocol):
    def derivative(self, weights: Tensor, orders: Orders) -> Tensor:
        """Of the function with the weights [outputs, D], at all the points: [n, outputs]."""

    def operator(self, rows: slice, slopes: dict[Orders, Tensor]) -> Tensor:
        """Σ slopes[o] · ∂ᵒφ at some points: from slopes [n, r, outputs] to [n, r, outputs, D]."""


def quasi_random_frequencies(count: int, width: int, seed: int) -> Tensor:
    """[count, F], of which any first few are evenly spread. The first is zero.

    Their lengths are halfway between those of a uniform draw from the unit ball, which suits
    waves, and those of a normal draw of the same variance, whose tail suits fronts.
    """
    with torch.device("cpu"):
        engine = torch.quasirandom.SobolEngine(width, scramble=True, seed=seed % (1 << 63))
        uniform = engine.draw(count, dtype=torch.float64).clamp(1e-9, 1 - 1e-9)
    uniform[:, 0] = (1 + uniform[:, 0]) / 2  # ω and −ω give the same cosine and sine.
    normal = torch.special.ndtri(uniform)
    lengths = normal.norm(dim=1, keepdim=True)
    in_ball = torch.special.gammainc(lengths.new_tensor(width / 2), lengths**2 / 2) ** (1 / width)
    frequencies = normal / lengths * (in_ball + lengths / math.sqrt(width + 2)) / 2
    frequencies[0] = 0
    return frequencies


@dataclass(frozen=True)
class Waves:
    """cos and sin of ⟨ω, x − centre⟩, side by side, for each ω in `unit` @ `stretch`."""

    unit: Tensor  # [D / 2, F]
    stretch: Tensor  # [F, F]
    centre: Tensor  # [F]

    @property
    def dim(self) -> int:
        return 2 * len(self.unit)

    def at(self, points: Tensor) -> BasisAtPoints:
        return _WavesAtPoints(self, points)


class _WavesAtPoints:
    """It holds each pair as e^(iθ), since a derivative of that is a multiple of it."""

    def __init__(self, waves: Waves, points: Tensor) -> None:
        angles = (points - waves.centre) @ waves.stretch.T @ waves.unit.T
        self.phases = torch.complex(angles.cos(), angles.sin())
        self.frequencies = waves.unit @ waves.stretch

    def _factor(self, orders: Orders) -> Tensor:
        if min(orders) < 0:
            raise ValueError(
                "an order of −1 integrates over a domain, which only `encoder` can give"
            )
        powers = self.frequencies ** self.frequencies.new_tensor(orders)
        return powers.prod(1) * (1j ** sum(orders) / math.sqrt(len(powers)))

    def derivative(self, weights: Tensor, orders: Orders) -> Tensor:
        turned = (
            torch.complex(weights[:, ::2], weights[:, 1::2]) * self._factor(orders).conj_physical()
        )
        return torch.view_as_real(self.phases).flatten(1) @ torch.view_as_real(turned).flatten(1).T

    def operator(self, rows: slice, slopes: dict[Orders, Tensor]) -> Tensor:
        factors = torch.stack([self._factor(orders) for orders in slopes])
        summed = torch.stack([*slopes.values()], 3).to(factors.dtype) @ factors
        return torch.view_as_real(summed.mul_(self.phases[rows, None, None])).flatten(3)


@dataclass(frozen=True)
class EncoderBasis:
    """A user's encoder, in float64, divided by √D."""

    encoder: Encoder

    @property
    def dim(self) -> int:
        return self.encoder.dim

    def at(self, points: Tensor) -> BasisAtPoints:
        return _EncoderAtPoints(self.encoder, points)


class _EncoderAtPoints:
    def __init__(self, encoder: Encoder, points: Tensor) -> None:
        rows, root = encoder.read_rows(points).rows, math.sqrt(encoder.dim)

        def features(orders: Orders) -> Tensor:
            for j, part in differentiated_intervals(encoder, orders):
                if part.bipolar or orders[j] > HIGHEST_ORDER:
                    raise ValueError(
                        f"encoder cannot carry the order {orders}: a real-valued interval has "
                        f"{HIGHEST_ORDER} derivatives, and a bipolar one has none"
                    )
            return derivative(encoder, rows, orders if any(orders) else 0, False).double() / root

        self.features = cache(features)

    def derivative(self, weights: Tensor, orders: Orders) -> Tensor:
        return self.features(orders) @ weights.T

    def operator(self, rows: slice, slopes: dict[Orders, Tensor]) -> Tensor:
        features = torch.stack([self.features(orders)[rows] for orders in slopes], 1)
        return torch.stack([*slopes.values()], 3) @ features[:, None]


Basis = Waves | EncoderBasis
