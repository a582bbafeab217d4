"""A ridge problem, min Σᵢ wᵢ (yᵢ − ⟨M, xᵢ⟩ − uᵢ b)² + α ⟨M, M⟩, as a stream of blocks."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from hdtorch.encoders.shared.points import Points
from hdtorch.encoders.shared.rows import Rows


@dataclass
class Block:
    rows: Rows
    y: Tensor  # [n, k]
    w: Tensor  # [n], not negative
    u: Tensor  # [n]: 1 for data, the intercept's coefficient for an equation, and 0 without one
    # [n]: how many observations share each weight, if leave-one-out is to leave out only one.
    repeats: Tensor | None = None

    def __len__(self) -> int:
        return len(self.w)

    def __getitem__(self, index: slice | Tensor) -> "Block":
        repeats = None if self.repeats is None else self.repeats[index]
        return Block(self.rows[index], self.y[index], self.w[index], self.u[index], repeats)


@dataclass
class Data:
    """Rows that are not yet encoded."""

    points: Points
    y: Tensor
    w: Tensor
    has_intercept: bool
    repeats: Tensor | None = None

    def __len__(self) -> int:
        return len(self.w)

    def __getitem__(self, index: slice) -> "Data":
        repeats = None if self.repeats is None else self.repeats[index]
        return Data(self.points[index], self.y[index], self.w[index], self.has_intercept, repeats)

    def blocks(self) -> Iterator[Block]:
        """Encodes in chunks. It copies the inputs, even x, which an encoder might return as is."""
        for index in self.points.slices("encode"):
            some = self[index]
            rows = replace(some.points, x=some.points.x.clone()).encoded()
            u = torch.full_like(some.w, self.has_intercept)
            yield Block(rows, some.y.clone(), some.w.clone(), u, some.repeats)


@dataclass
class LeftOut:
    """Leave-one-out predictions [m, k] for some of the rows, beside their targets."""

    predictions: Tensor
    y: Tensor
    w: Tensor
    repeats: Tensor | None
    by_row: Tensor | None = None  # For all rows in order, if that is known, with NaN for the rest.
    sampled: Tensor | None = None  # The indices of these rows, if they are a sample of the scored.


@dataclass
class Solution:
    vectors: Tensor  # M [k, D]
    intercept: Tensor  # b [k]
    alpha: float
    left_out: LeftOut | None


def merged(blocks: Iterable[Block], size: float = 1 << 26) -> Iterator[Block]:
    """Joins neighbours of one layout into blocks of about `size` bytes. The sizes that callers use
    are judgements: larger blocks need fewer calls, and more memory."""
    run: list[Block] = []
    held = 0
    for block in blocks:
        if run and (held >= size or block.rows.layout != run[0].rows.layout):
            yield joined(run)
            run, held = [], 0
        run.append(block)
        held += block.rows.nbytes
    if run:
        yield joined(run)


def joined(run: Sequence[Block]) -> Block:
    """Blocks of one layout, as one."""
    return Block(Rows.stack([block.rows for block in run]), *targets(run), repeats_of(run))


def repeats_of(blocks: Sequence[Block]) -> Tensor | None:
    known = [block.repeats for block in blocks if block.repeats is not None]
    return torch.cat(known) if known else None


class Targets(NamedTuple):
    y: Tensor
    w: Tensor
    u: Tensor


def targets(blocks: Sequence[Block]) -> Targets:
    """The y, w and u of all the blocks, concatenated."""
    y, w, u = zip(*((block.y, block.w, block.u) for block in blocks))
    return Targets(torch.cat(y), torch.cat(w), torch.cat(u))


def score(blocks: Sequence[Block], vectors: Tensor, dtype: torch.dtype | None = None) -> Tensor:
    """[k, D] -> [n, k]. The products are taken in `dtype`, if one is given."""
    narrow, scales = narrowed(vectors, 1, dtype)
    return torch.cat([block.rows.score(narrow) for block in blocks]) * scales.T


def weighted_sum(
    blocks: Sequence[Block], weights: Tensor, dtype: torch.dtype | None = None
) -> Tensor:
    """The weighted sums of the rows, [n, k] -> [k, D], with products in `dtype` as for `score`."""
    narrow, scales = narrowed(weights, 0, dtype)
    total = weights.new_zeros(())
    for block, share in zip(blocks, narrow.split([len(block) for block in blocks])):
        total = total + block.rows.sum(share).to(weights.dtype)
    return total * scales.T


def narrowed(values: Tensor, axis: int, dtype: torch.dtype | None) -> tuple[Tensor, Tensor]:
    """Casts each output's values, scaled to at most 1 so that they fit. Also gives the scales."""
    if dtype in (None, values.dtype):
        return values, values.new_ones(1, 1)
    scales = values.detach().abs().amax(axis, keepdim=True).clamp(min=1e-300)
    return (values / scales).to(dtype), scales


def ratio(a: Tensor, b: Tensor) -> Tensor:
    """a / b, or zero where b is zero, as it is for a model without an intercept."""
    return a / b.masked_fill(b == 0, 1.0) * (b != 0)
