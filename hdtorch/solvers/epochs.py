"""Passes over shuffled rows, for the iterative rules."""

from collections.abc import Iterator

import torch
from torch import Tensor

from hdtorch._limits import memory_limit
from hdtorch.backends.reference import hard_sign
from hdtorch.encoders.base import Encoder
from hdtorch.encoders.points import Points
from hdtorch.encoders.rows import Rows
from hdtorch.encoders.seeds import generator


class Shuffler:
    """The encoded rows: kept if they are packed, and else encoded anew for each pass.

    A rule that goes row by row can do so within a block from the block's Gram matrix alone, and
    touch the hypervector once a block.
    """

    def __init__(self, encoder: Encoder, x: Tensor, w: Tensor, seed: int) -> None:
        self.encoder, self.x, self.used = encoder, x, w.nonzero()[:, 0]
        self.generator, self.kept = generator(seed), None
        if encoder.bipolar and len(x) * encoder.dim / 8 < memory_limit(x.device) / 8:
            self.kept = Rows.stack(
                [Points(encoder, some, False).encoded() for some in x.split(encoder.chunk_rows())]
            )

    def score(self, vectors: Tensor) -> Tensor:
        return self.kept.score(vectors) if self.kept else self.encoder.score_rows(self.x, vectors)

    def sum(self, weights: Tensor) -> Tensor:
        return (
            self.kept.sum(weights)
            if self.kept
            else Points(self.encoder, self.x, False).sum(weights)
        )

    def epoch(self, size: int) -> Iterator[tuple[Tensor, Rows]]:
        """Blocks of shuffled rows, with their indices. Rows of no weight are left out."""
        order = torch.randperm(len(self.used), generator=self.generator).to(self.x.device)
        for some in self.used[order].split(size):
            yield (
                some,
                self.kept[some]
                if self.kept
                else Points(self.encoder, self.x[some], False).encoded(),
            )


def quantized(vectors: Tensor) -> tuple[Tensor, Tensor]:
    """The signs of each row, and the scale that keeps its scores along itself."""
    return hard_sign(vectors), vectors.square().sum(1) / vectors.abs().sum(1).clamp(min=1e-300)
