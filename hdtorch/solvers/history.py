"""All that a ridge fit keeps of its rows, in memory that does not grow with their number."""

import itertools
import zlib
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from hdtorch._core.limits import require_memory
from hdtorch.solvers.primal import Moments
from hdtorch.solvers.problem import Block, Data, joined, merged

# Judgements that bound the memory and the time of a sample. Leaving out a row costs D² operations.
_LEAST_ROWS, _MOST_ROWS, _MOST_BYTES, _MOST_OPERATIONS = 1024, 16_384, 1 << 25, 2e11


@dataclass(frozen=True)
class Sample:
    """A uniform sample of a stream: each row gets a random key, and the smallest keys stay."""

    block: Block | None = None
    keys: Tensor | None = None
    stride: int = 0  # If not 0, the sample is instead `rows[::stride]` of one batch.

    @classmethod
    def of(cls, block: Block) -> "Sample":
        # Seeded by the rows, so that a fit is repeatable and yet each batch gets other keys.
        first = block.rows.parts[0].data[:64].cpu().contiguous()
        generator = torch.Generator().manual_seed(zlib.crc32(first.numpy().tobytes()))
        block = block if block.w.all() else block[block.w > 0]
        keys = torch.rand(len(block), generator=generator, dtype=torch.float64, device="cpu")
        return _thinned(block, keys.to(block.w.device))

    def __add__(self, other: "Sample") -> "Sample":
        if self.block is None or self.keys is None:
            return other
        if other.block is None or other.keys is None:
            return self
        return _thinned(joined([self.block, other.block]), torch.cat([self.keys, other.keys]))


def _thinned(block: Block, keys: Tensor) -> Sample:
    if len(block) == 0:
        return Sample()
    room = min(_MOST_BYTES * len(block) / block.rows.nbytes, _MOST_OPERATIONS / block.rows.dim**2)
    size = int(min(max(room, _LEAST_ROWS), _MOST_ROWS))
    if len(block) <= size:
        return Sample(block, keys)
    keys, kept = keys.topk(size, largest=False)
    return Sample(block[kept], keys)


@dataclass(frozen=True)
class History:
    """Up to D encoded rows. More are "folded": added to the `Moments`, and dropped."""

    total: Tensor  # Σ w x, [D]
    mass: Tensor  # Σ w
    count: int  # Of the rows. These three leave out the rows of equations.
    outputs: int
    blocks: tuple[Block, ...] = ()
    held: int = 0  # The rows in `blocks`.
    moments: Moments | None = None
    sample: Sample | None = None  # Of the folded rows; None where no row is to be left out.

    @classmethod
    def of(cls, data: Data, samples: bool, folds: bool | None = None, stride: int = 0) -> "History":
        """Encodes each row once.

        `samples` keeps a random `Sample`, and a `stride` keeps evenly spaced rows as the sample.
        `folds` is by default count > D.
        """
        dim, (count, outputs) = data.points.encoder.dim, data.y.shape
        sample = Sample() if samples else None
        empty = cls(data.w.new_zeros(dim), data.w.sum(), count, outputs, sample=sample)

        spaced: list[Block] = []

        def blocks() -> Iterator[Block]:
            seen = 0
            for block in data.blocks():
                if stride:  # A mask makes a copy, where a slice would keep the whole block alive.
                    places = torch.arange(seen, seen := seen + len(block), device=block.w.device)
                    spaced.append(block[places % stride == 0])
                with torch.no_grad():
                    empty.total.add_(block.rows.sum(block.w[:, None])[0])
                yield block

        if count > dim if folds is None else folds:
            Moments.require_room(dim, data.w.device)
            folded = empty.folded(blocks())
            sample = Sample(joined(spaced), stride=stride) if stride else folded.sample
            return replace(folded, sample=sample)
        kept = []
        for block in blocks():
            size = block.rows.nbytes * count // len(block)
            require_memory(2.0 * size, f"{count} encoded rows of dim {dim}", data.w.device)
            kept.append(block)
        return replace(empty, blocks=tuple(kept), held=count)

    def __len__(self) -> int:
        return self.count

    @property
    def dim(self) -> int:
        return len(self.total)

    @property
    def centre(self) -> Tensor:
        """The mean row."""
        return self.total / self.mass.clamp(min=1e-300)

    def __add__(self, other: "History") -> "History":
        ours, theirs = self.moments, other.moments
        both = History(
            total=self.total + other.total,
            mass=self.mass + other.mass,
            count=self.count + other.count,
            outputs=self.outputs,
            blocks=self.blocks + other.blocks,
            held=self.held + other.held,
            moments=ours + theirs if ours and theirs else ours or theirs,
            sample=self.sample + other.sample if self.sample and other.sample else None,
        )
        return both.folded() if both.held > both.dim else both

    def folded(self, more: Iterable[Block] = ()) -> "History":
        """With every row in the moments, and `more` too."""
        sample, moments = self.sample, None
        for block in merged(itertools.chain(self.blocks, more)):
            moments = (moments or self._writable_moments()).add(block)
            sample = sample and sample + Sample.of(block)
        moments = moments or self.moments or self._writable_moments()
        return replace(self, blocks=(), held=0, moments=moments, sample=sample)

    def _writable_moments(self) -> Moments:
        if self.moments is None:
            return Moments.zeros(self.dim, self.outputs, self.total.device)
        return replace(self.moments, xx=self.moments.xx.clone())

    def mapped(self, linear: Callable[[Tensor], Tensor]) -> "History":
        """As if each row's targets had gone through a linear map of [n, k]."""

        def mapped(block: Block) -> Block:
            return replace(block, y=linear(block.y))

        sample = self.sample
        if sample and sample.block:
            sample = replace(sample, block=mapped(sample.block))
        return replace(
            self,
            outputs=linear(self.total.new_zeros(1, self.outputs)).shape[1],
            blocks=tuple(map(mapped, self.blocks)),
            moments=self.moments and self.moments.mapped(linear),
            sample=sample,
        )
