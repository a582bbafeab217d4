"""Adam for a kernel's logarithms. `torch.optim` would import the compiler, which takes a second."""

from collections.abc import Sequence

import numpy as np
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
        # numpy is several times as quick on arrays this small.
        self.arrays, self.many, self.steps = [t.numpy() for t in tensors], many, 0
        self.means = [np.zeros_like(a) for a in self.arrays]
        self.squares = [np.zeros_like(a) for a in self.arrays]

    def step(self, gradients: Sequence[np.ndarray | float], rate: float) -> None:
        self.steps += 1
        for array, g, mean, square in zip(self.arrays, gradients, self.means, self.squares):
            mean += _MEAN_RATE * (g - mean)
            square += _SQUARE_RATE * (g * g - square)
            typical = square + (square[1:].mean() if square.size > 1 + self.many else 0)
            size = np.sqrt(typical / (1 - (1 - _SQUARE_RATE) ** self.steps)) + 1e-7
            array -= rate / (1 - (1 - _MEAN_RATE) ** self.steps) * mean / size
            array.clip(_LEAST_LOG, _MOST_LOG, out=array)
