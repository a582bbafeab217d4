"""Passes over shuffled rows, for the iterative rules."""

from collections.abc import Iterator

import torch
from torch import Tensor

from hdtorch._core.limits import memory_limit
from hdtorch.encoders.shared.points import Points
from hdtorch.encoders.shared.rows import Rows
from hdtorch.encoders.shared.seeds import generator, stream


class Shuffler:
    """The encoded rows: kept if they are packed, and else encoded anew for each pass.

    A rule that goes row by row can do so within a block from the block's Gram matrix alone, and
    touch the hypervector once a block.
    """

    def __init__(self, points: Points, w: Tensor, seed: int) -> None:
        self.used, self.generator = w.nonzero()[:, 0], generator(stream(seed, "order"))
        size = len(points) * points.encoder.dim / 8
        is_small = points.encoder.bipolar and size < memory_limit(w.device) / 8
        self.rows: Points | Rows = points.encoded() if is_small else points

    def epoch(self, size: int) -> Iterator[tuple[Tensor, Rows]]:
        """Blocks of shuffled rows, with their indices. Rows of no weight are left out."""
        with torch.device("cpu"):  # Where the generator is.
            order = torch.randperm(len(self.used), generator=self.generator)
        for index in self.used[order.to(self.used.device, non_blocking=True)].split(size):
            some = self.rows[index]
            yield index, some.encoded() if isinstance(some, Points) else some


def block_size(bipolar: bool) -> int:
    """A judgement. Signs are updated only between blocks, so a bipolar model gets small ones."""
    return 32 if bipolar else 256
