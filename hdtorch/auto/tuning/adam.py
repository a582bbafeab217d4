"""Adam for a kernel's logarithms."""

from collections.abc import Sequence

import torch
from torch import Tensor

_SHARE, _SQUARE_SHARE = 0.25, 0.1  # Of the newest gradient. Large, since a run has few steps.
_LEAST_LOG, _MOST_LOG = -12.0, 9.0


class Adam:
    """Moves the tensors in place.

    Args:
        tensors: Each holds a variance, and then any length scales.
        many: Of more length scales than this, each moves by its share of the evidence, and not by
            its sign alone.
    """

    def __init__(self, tensors: Sequence[Tensor], many: int) -> None:
        self.tensors, self.many, self.steps = tensors, many, 0
        self.means = [torch.zeros_like(t) for t in tensors]
        self.squares = [torch.zeros_like(t) for t in tensors]

    def step(self, gradients: Sequence[Tensor], rate: float) -> None:
        self.steps += 1
        for tensor, g, mean, square in zip(self.tensors, gradients, self.means, self.squares):
            mean.lerp_(g, _SHARE)
            square.lerp_(g * g, _SQUARE_SHARE)
            typical = square + (square[1:].mean() if square.numel() > 1 + self.many else 0)
            size = (typical / (1 - (1 - _SQUARE_SHARE) ** self.steps)).sqrt() + 1e-7
            tensor -= rate * mean / (1 - (1 - _SHARE) ** self.steps) / size
            tensor.clamp_(_LEAST_LOG, _MOST_LOG)
