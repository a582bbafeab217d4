"""What texts and graphs share: rows of integers, padded at the end with −1."""

from typing import Any

import torch
from torch import Tensor

from hdtorch._core.inputs import require, set_aside_nan, widen
from hdtorch._core.state.roles import Roles
from hdtorch.encoders.shared.builtin import Builtin
from hdtorch.encoders.shared.inputs import ANY_ROW, restore_nan


class Tokens(Builtin):
    """A subclass writes `_words`. Tokens have no gradient."""

    _roles = Roles(constant=("_column",), seeded=("_column",))
    _column: Tensor

    def __init__(self, dim: int, symbols: int, seed: int, **config: Any) -> None:
        super().__init__(dim, True, ANY_ROW, **config)
        self._set_constants(_column=torch.tensor([[seed, 0, symbols]], device="cpu"))

    def _wants_grad(self, x: Tensor) -> bool:
        return False

    def _dense(self, x: Tensor) -> Tensor:
        _, nan_factor = set_aside_nan(x)
        if nan_factor is not None:
            x = x.masked_fill(nan_factor.isnan(), -1.0)
        dense = self._unpack(self._words(x), self.dim).to(widen(self._like).dtype)
        return restore_nan(dense, nan_factor)


def as_tokens(x: Tensor) -> Tensor:
    if x.is_floating_point():
        require(x == x.floor(), "x holds NaN or an unknown symbol: tokens are integers")
    return x.to(torch.int64)
