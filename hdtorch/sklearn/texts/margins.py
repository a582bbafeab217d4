"""Ridge with a margin on sparse rows, by ascent on blocks of the dual's coordinates.

The loss is the squared one, except that a score beyond a target of ±1 costs nothing. Most rows then
drop out, and a few passes do what takes conjugate gradients dozens.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from hdtorch._core.progress import progress
from hdtorch.sklearn.texts.bags import times, transposed_times

_PRIOR = 0.05  # The intercept's variance, beside rows of norm 1.
_TOLERANCE, _MOST_PASSES = 0.02, 30  # A pass that gains this share of the objective is the last.


class LinearModel(NamedTuple):
    table: Tensor  # [D, k]
    intercept: Tensor  # [k]

    def add(self, places: Tensor, change: Tensor, total: Tensor) -> None:
        """For a change of the dual's coefficients with this total. `index_add_` is slower."""
        self.table.scatter_add_(0, places[:, None].expand_as(change), change)
        self.intercept.add_(total, alpha=_PRIOR)


class Ascent:
    """Holds a coefficient for each row and output, and goes on from them at each `run`.

    Args:
        blocks: The rows, in a random order.
        outputs: k.
    """

    def __init__(self, blocks: Sequence[sparse.csr_array], outputs: int) -> None:
        self.blocks, self.sizes = blocks, [block.shape[0] for block in blocks]
        self.dual = torch.zeros(sum(self.sizes), outputs)
        self.model = LinearModel(torch.zeros(blocks[0].shape[1], outputs), torch.zeros(outputs))
        self.generator = torch.Generator().manual_seed(0)

    def __len__(self) -> int:
        return len(self.dual)

    def run(self, y: Tensor, weights: Tensor, alpha: float) -> LinearModel:
        """The mean of the models of the last pass, which each lean towards their latest block.

        Args:
            y: Targets [n, k] within ±1.
            weights: Of the rows. One of none must have had none in every run so far.
            alpha: α.
        """
        slack = (alpha / weights).nan_to_num(posinf=0).float()[:, None]
        y, is_used = y.float(), (weights > 0)[:, None]
        pieces = list(
            zip(self.blocks, *(t.split(self.sizes) for t in (self.dual, y, slack, is_used)))
        )
        objective = self._objective(y, slack)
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
        """Each row proposes the change that would be best for it alone, and each output takes the
        share of all these that is best for them together."""
        slope = (y - times(block, self.model.table) - self.model.intercept - slack * dual) * is_used
        moved = dual + slope / (1 + _PRIOR + slack)
        step = moved.masked_fill_((y.abs() == 1) & (moved * y < 0), 0) - dual
        (places, change), total = transposed_times(block, step), step.sum(0)
        bend = torch.from_numpy(np.einsum("ik,ik->k", change, change))
        bend += _PRIOR * total.square() + (slack * step.square()).sum(0)
        length = ((slope * step).sum(0) / bend.clamp(min=1e-30)).clamp(0, 1)
        dual.add_(step.mul_(length))
        self.model.add(places, change.mul_(length), total * length)
        return step
