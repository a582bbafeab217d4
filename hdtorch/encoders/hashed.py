"""Encoders that draw their bits from a hash, and the surrogate gradient that they share."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from hdtorch._inputs import widen
from hdtorch._state import Names
from hdtorch.encoders.base import Encoder


def carrier(t: Tensor) -> Tensor:
    """Zero with the gradient of t, and NaN where t is not finite."""
    return t - t.detach()


class Hashed(Encoder):
    """Writes φ as a weighted sum of packed rows, which gives it a gradient without unpacking it.

    The first row is φ itself, with weight 1. The others are probes at nearby inputs. Their weights
    are zero, but carry the gradient of a central difference over ± a quarter of the length scale.
    """

    def _terms(self, x: Tensor, probed: bool) -> tuple[Tensor, Tensor]:
        """Words [n, P, W] and weights [n, P]."""
        raise NotImplementedError

    def _column_terms(self, t: Tensor, columns: Tensor, probed: bool) -> tuple[Tensor, Tensor]:
        """`_terms` for the product of columns at positions t [n, F]."""
        weights = 1 + carrier(t.detach()).sum(1, keepdim=True)
        points = torch.nan_to_num(t.detach(), 0.0, 0.0, 0.0).unsqueeze(1)
        if probed:
            continuous = (columns[:, 2] == 0).to(t.dtype)
            steps = torch.diag(continuous / 4)
            points = torch.cat([points, points + steps, points - steps], 1)
            slopes = 2 * carrier(t) * continuous
            weights = torch.cat([weights, slopes, -slopes], 1)
        words = self._encode_product(points.flatten(0, 1), columns, self.dim)
        return words.unflatten(0, [points.shape[0], points.shape[1]]), weights

    def _unpacked(self, x: Tensor) -> Tensor:
        words, weights = self._terms(x, self._wants_grad(x))
        weights = weights.to(widen(self._like).dtype).unsqueeze(2)
        return self._accumulate(words, weights, self.dim).squeeze(1)

    def _dense(self, x: Tensor) -> Tensor:
        return self._unpacked(x)

    def _smooth_score(self, x: Tensor, weight: Tensor) -> Tensor:
        return self._probed_score(x, weight) if self.bipolar else self._dense_score(x, weight)

    def _probed_score(self, x: Tensor, weight: Tensor) -> Tensor:
        words, weights = self._terms(x, True)
        scores = self._linear(words.flatten(0, 1), weight)
        scores = scores.unflatten(0, [words.shape[0], words.shape[1]])
        return (scores * weights.to(scores.dtype).unsqueeze(2)).sum(1)


class Column(Hashed):
    """An encoder of one number, which the fused kernels know as a row of their `columns`."""

    __constants__ = Hashed.__constants__
    _exact: Names = ("_geometry",)
    _unbounded: Names = ("_geometry",)
    _measured = True
    _column: Tensor  # The seed, the period in cells, and the number of symbols.
    _geometry: Tensor  # The origin, the length scale, and the bounds.

    def __init__(
        self, dim: int, bipolar: bool, column: list[int], geometry: list[float], **config: Any
    ) -> None:
        super().__init__(dim, bipolar, 0, **config)
        self.register_buffer("_column", torch.tensor([column]))
        self.register_buffer("_geometry", torch.tensor(geometry, dtype=torch.float64))

    def _scale(self) -> Tensor:
        return self._geometry[1]

    def _positions(self, x: Tensor) -> Tensor:
        """x in length scales from the origin."""
        return (x.to(torch.float64) - self._geometry[0]) / self._scale()

    def _signs(self, x: Tensor) -> Tensor:
        return self._encode_product(self._positions(x).unsqueeze(1), self._column, self.dim)

    def _terms(self, x: Tensor, probed: bool) -> tuple[Tensor, Tensor]:
        return self._column_terms(self._positions(x).unsqueeze(1), self._column, probed)

    def _streams(self) -> list[int]:
        return [int(self._column[0, 0])]

    def _flaw(self, state: Mapping[str, Tensor]) -> str:
        if state["_geometry"].dtype != torch.float64:
            return "_geometry was narrowed from float64, which moves the cells"
        origin, scale, low, high = state["_geometry"].tolist()
        sound = abs(origin) < torch.inf and 0 < scale < torch.inf and low <= high
        if not sound or (state["_column"][0, 1:] < 0).any():
            return "its bounds, length scale or period are impossible"
        return ""
