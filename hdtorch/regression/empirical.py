from typing import Any

import torch
from torch import nn

from hdtorch.layers.empirical import empirical_transform
from hdtorch.layers.model import Model


class EmpiricalRegressor(Model):
    """The empirical transform of a function, F̂ = (1 / m) Σᵢ yᵢ Δ(xᵢ) / p̂(xᵢ).

    Shapes: x [n] or [n, F], and y [n] or [n, k].

    >>> import hdtorch as hd
    >>> x = torch.linspace(0, 1, 200)
    >>> model = EmpiricalRegressor(hd.IntervalEncoder(0, 1, 0.1, 50_000, seed=0)).fit(x, 2 * x)
    >>> model([0.5]).round(decimals=1)
    tensor([1.])
    """

    def __init__(self, encoder: nn.Module) -> None:
        super().__init__(encoder, True)

    @torch.no_grad()
    def fit(self, x: Any, y: Any, sample_weight: Any = None) -> "EmpiricalRegressor":
        x, y, w = self._sample(x, y, sample_weight)
        vectors, mean = empirical_transform(self.encoder, x, y.reshape(len(y), -1), w)
        self._learn(vectors.reshape(*y.shape[1:], -1), None, mean)
        return self
