"""Passes over shuffled rows, for the iterative rules."""

from collections.abc import Iterator

import torch
from torch import Tensor

from hdtorch.encoders.base import Encoder
from hdtorch.encoders.seeds import generator
from hdtorch.functional import hard_sign
from hdtorch.solvers.rows import Rows


class Shuffler:
    """Yields blocks of encoded rows. A rule that goes row by row can do so within a block from
    the block's Gram matrix alone, and touch the hypervector once a block."""

    def __init__(self, encoder: Encoder, x: Tensor, w: Tensor, seed: int) -> None:
        self.encoder, self.x, self.used = encoder, x, w.nonzero()[:, 0]
        self.generator = generator(seed)

    def epoch(self, size: int) -> Iterator[tuple[Tensor, Rows]]:
        order = torch.randperm(len(self.used), generator=self.generator).to(self.x.device)
        for some in self.used[order].split(size * max(1, self.encoder._chunk() // size)):
            rows = Rows.encode(self.encoder, self.x[some], False)
            for first in range(0, len(some), size):
                yield some[first : first + size], rows[first : first + size]


def quantized(vectors: Tensor) -> tuple[Tensor, Tensor]:
    """The signs of each row, and the scale that keeps its scores along itself."""
    return hard_sign(vectors), vectors.square().sum(1) / vectors.abs().sum(1).clamp(min=1e-300)
