"""A linear SVM on sparse rows, by block coordinate ascent on the dual.

The loss is the squared hinge: as in ridge, but a score beyond a target of ±1 costs nothing. Most
rows then drop out, and a few passes do what takes conjugate gradients dozens.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from hdtorch._core.progress import progress
from hdtorch.sklearn.texts.bags import times, transposed_times

# These are judgements. The last two trade accuracy for time.
_PRIOR = 0.05  # The intercept's prior variance, for rows of norm 1.
_TOLERANCE, _MOST_PASSES = 0.02, 30  # Stop once a pass gains less than this share of the objective.


class LinearModel(NamedTuple):
    table: Tensor  # [D, k]
    intercept: Tensor  # [k]

    def add(self, rows: Tensor, change: Tensor, total: Tensor) -> None:
        """Follows a step in the dual that sums to `total`. `index_add_` would be slower."""
        self.table.scatter_add_(0, rows[:, None].expand_as(change), change)
        self.intercept.add_(total, alpha=_PRIOR)


class Ascent:
    """Holds the dual coefficients [n, outputs], so that each `run` starts warm.

    The `blocks` hold the rows, in a random order.
    """

    def __init__(self, blocks: Sequence[sparse.csr_array], outputs: int) -> None:
        self.blocks, self.sizes = blocks, [block.shape[0] for block in blocks]
        self.dual = torch.zeros(sum(self.sizes), outputs)
        self.model = LinearModel(torch.zeros(blocks[0].shape[1], outputs), torch.zeros(outputs))
        self.generator = torch.Generator().manual_seed(0)

    def __len__(self) -> int:
        return len(self.dual)

    def run(self, y: Tensor, weights: Tensor, alpha: float) -> LinearModel:
        """Returns the mean of the last pass's iterates, since each favours its latest block.

        Args:
            y: Targets [n, k] within ±1.
            weights: Of the rows [n]. A weight of 0 must have been 0 in every earlier run.
            alpha: The penalty α.
        """
        slack = (alpha / weights).nan_to_num(posinf=0).float()[:, None]
        y, is_used = y.float(), (weights > 0)[:, None]
        by_block = [tensor.split(self.sizes) for tensor in (self.dual, y, slack, is_used)]
        pieces, objective = list(zip(self.blocks, *by_block)), self._objective(y, slack)
        for _ in progress(range(_MOST_PASSES), "fit"):
            order = torch.randperm(len(pieces), generator=self.generator).tolist()
            steps = [self._step(*pieces[i]) for i in order]
            before, objective = objective, self._objective(y, slack)
            if objective - before <= _TOLERANCE * abs(objective):
                break
        mean = LinearModel(*(t.clone() for t in self.model))
        for turn, (i, step) in enumerate(zip(order, steps)):
            back = step * (-turn / len(order))
            mean.add(*transposed_times(self.blocks[i], back), back.sum(0))
        return mean

    def _objective(self, y: Tensor, slack: Tensor) -> float:
        table, intercept = self.model
        norm = table.flatten() @ table.flatten() + intercept @ intercept / _PRIOR
        return float((self.dual * (y - slack * self.dual / 2)).sum() - norm / 2)

    def _step(
        self, block: sparse.csr_array, dual: Tensor, y: Tensor, slack: Tensor, is_used: Tensor
    ) -> Tensor:
        """Finds each row's own Newton step, and scales these by a line search for each output."""
        residual = y - times(block, self.model.table) - self.model.intercept
        gradient = (residual - slack * dual) * is_used
        moved = dual + gradient / (1 + _PRIOR + slack)
        step = moved.masked_fill_((y.abs() == 1) & (moved * y < 0), 0) - dual
        (rows, change), total = transposed_times(block, step), step.sum(0)
        curvature = torch.from_numpy(np.einsum("ik,ik->k", change, change))
        curvature += _PRIOR * total.square() + (slack * step.square()).sum(0)
        length = ((gradient * step).sum(0) / curvature.clamp(min=1e-30)).clamp(0, 1)
        dual.add_(step.mul_(length))
        self.model.add(rows, change.mul_(length), total * length)
        return step
