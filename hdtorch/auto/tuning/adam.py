"""Adam for a kernel's logarithms. `torch.optim` would import the compiler, which takes a second."""

from collections.abc import Sequence

import torch
from torch import Tensor

# 1 − β₁ and 1 − β₂. They are above the usual 0.1 and 0.001, since a run has only 60 steps.
_MEAN_RATE, _SQUARE_RATE = 0.25, 0.1
_LEAST_LOG, _MOST_LOG = -12.0, 9.0  # Far beyond what standardised data needs.


class Adam:
    """Moves the tensors in place.

    Args:
        tensors: Each holds a log variance, and then any log length scales.
        many: More length scales than this share a part of their second moment. Each then moves in
            proportion to its gradient, so that noise does not move the irrelevant ones.
    """

    def __init__(self, tensors: Sequence[Tensor], many: int) -> None:
        self.tensors, self.many, self.steps = tensors, many, 0
        self.means = [torch.zeros_like(t) for t in tensors]
        self.squares = [torch.zeros_like(t) for t in tensors]

    def step(self, gradients: Sequence[Tensor], rate: float) -> None:
        self.steps += 1
        for tensor, g, mean, square in zip(self.tensors, gradients, self.means, self.squares):
            mean.lerp_(g, _MEAN_RATE)
            square.lerp_(g * g, _SQUARE_RATE)
            typical = square + (square[1:].mean() if square.numel() > 1 + self.many else 0)
            size = (typical / (1 - (1 - _SQUARE_RATE) ** self.steps)).sqrt() + 1e-7
            tensor -= rate * mean / (1 - (1 - _MEAN_RATE) ** self.steps) / size
            tensor.clamp_(_LEAST_LOG, _MOST_LOG)
