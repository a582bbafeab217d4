"""What the encoders that start from a random projection share."""

from typing import Any

import torch
from torch import Tensor, nn

from hdtorch._inputs import as_count, in_chunks, require_finite, widen
from hdtorch._limits import require_memory
from hdtorch._module import matmul
from hdtorch.encoders.base import Encoder
from hdtorch.encoders.seeds import generator, stream
from hdtorch.functional import hard_sign


class Projected(Encoder):
    """φ(x) is a function of x · `weight`, a standard normal matrix [dim, in_features]."""

    weight: Tensor
    _seed: Tensor

    def __init__(
        self, in_features: int, dim: int, bipolar: bool, seed: int | None, **config: Any
    ) -> None:
        super().__init__(dim, bipolar, 1, as_count(in_features, "in_features"), **config)
        self.in_features = self._width
        require_memory(4.0 * self.dim * self.in_features, "the projection matrix")
        self.register_buffer("_seed", torch.tensor(stream(seed, self._kind())))
        weight = torch.randn(self.dim, self.in_features, generator=generator(int(self._seed)))
        if config.get("learnable") and self._learns_projection():
            self.weight = nn.Parameter(widen(weight))
        else:
            self.register_buffer("weight", widen(weight))

    def extra_repr(self) -> str:
        return f"in_features={self.in_features}, dim={self.dim}"

    def _learns_projection(self) -> bool:
        return False

    def _random_phases(self) -> Tensor:
        return 2 * torch.pi * torch.rand(self.dim, generator=generator(int(self._seed) ^ 1))

    def _streams(self) -> list[int]:
        return [int(self._seed)]

    def _project(self, x: Tensor) -> Tensor:
        # Before a threshold the CPU works in doubles, so that a row's bits do not depend on how
        # the product was blocked for its batch.
        exact = (self.bipolar and x.is_cpu) or self.weight.dtype == torch.float64
        return matmul(x, self.weight.to(torch.float64 if exact else torch.float32).t())

    def _level(self, x: Tensor) -> Tensor:
        """What a bipolar encoder thresholds at zero."""
        return self._dense(x)

    def _pack_level(self, x: Tensor) -> Tensor:
        return self._pack(self._level(x.detach()))

    def _signs(self, x: Tensor) -> Tensor:
        require_finite(x, "x")
        if not torch.jit.is_scripting():
            return in_chunks(self._pack_level, x, max(1, (1 << 22) // self.dim))
        return self._pack_level(x)

    def _threshold(self, level: Tensor, ramp: Tensor) -> Tensor:
        """The sign of `level`, with the gradient of `ramp` where that lies within ±1."""
        soft = ramp.clamp(-1.0, 1.0) + 0 * level.detach()
        return (hard_sign(level) + (soft - soft.detach())).to(widen(self._like).dtype)
