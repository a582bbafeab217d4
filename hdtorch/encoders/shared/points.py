"""The transform and its inverse on any number of rows, in eager mode."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from hdtorch._core.progress import progress
from hdtorch._module import like
from hdtorch.encoders.base import Encoder
from hdtorch.encoders.interval import IntervalEncoder
from hdtorch.encoders.shared.domain import MOST_NODES, Domain
from hdtorch.encoders.shared.rows import Rows


@dataclass(frozen=True)
class Points:
    """Stands for Δ(x) or φ(x) at checked rows, and encodes them a chunk at a time when asked."""

    encoder: Encoder
    x: Tensor
    normalized: bool

    def __len__(self) -> int:
        return len(self.x)

    def __getitem__(self, index: slice | Tensor) -> "Points":
        return replace(self, x=self.x[index])

    def slices(self, description: str, step: int | None = None) -> Iterator[slice]:
        """Chunks of a size to encode at once, under a progress bar."""
        starts = range(0, len(self), step := step or self.encoder.chunk_rows())
        for start in progress(starts, description) if len(starts) > 1 else starts:
            yield slice(start, start + step)

    def encoded(self) -> Rows:
        """All of them, in memory."""
        if len(self) > self.encoder.chunk_rows():
            return Rows.stack([self[some].encoded() for some in self.slices("encode")])
        parts = self.encoder.encode_rows(self.x)
        if self.normalized:
            return Rows(parts, 1 / self.encoder.norm_rows(self.x))
        return Rows(parts, self.x.new_ones(len(self), dtype=torch.float64))

    def sum(self, weights: Tensor) -> Tensor:
        """The transform, in float64: [n, k] -> [k, dim]."""
        if isinstance(self.encoder, IntervalEncoder):
            total = self.encoder._sum_by_cells(self.x, weights, self.normalized)
            if total is not None:
                return total
        total = weights.new_zeros(weights.shape[1], self.encoder.dim, dtype=torch.float64)
        for some in self.slices("transform"):
            total = total + self[some].encoded().sum(weights[some].double())
        return total

    def score(self, vectors: Tensor) -> Tensor:
        """The inverse transform: [k, dim] -> [n, k]."""
        scores = self.encoder.score_rows(self.x, vectors)
        if self.normalized:
            return scores / self.encoder.norm_rows(self.x).to(scores.dtype)[:, None]
        return scores


def quadrature(encoder: Encoder, domain: Domain, most: int = MOST_NODES) -> tuple[Tensor, Tensor]:
    """Nodes over some of the encoder's domain, as its rows, and their weights."""
    nodes, weights = domain.quadrature(like(encoder).device, most)
    return encoder.read_rows(nodes).rows, weights


def integral(encoder: Encoder, domain: Domain, normalized: bool = True) -> Tensor:
    """∫ Δ, or ∫ φ, over some of the domain."""
    nodes, weights = quadrature(encoder, domain)
    return Points(encoder, nodes, normalized).sum(weights[:, None])[0]
