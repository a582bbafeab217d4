"""A kernel's encoder, and the training rows that it has encoded."""

import copy
import itertools
from collections.abc import Sequence
from functools import partial

import torch
from torch import Tensor

from hdtorch import backends
from hdtorch._core.inputs import in_chunks
from hdtorch._core.limits import require_memory
from hdtorch._core.progress import progress
from hdtorch.auto.observations import Observations
from hdtorch.auto.tuning.kernels import Gaussian, Kernel
from hdtorch.encoders.base import Encoder
from hdtorch.encoders.shared.rows import Part, Rows
from hdtorch.encoders.shared.waves import BYTE
from hdtorch.encoders.stack import StackEncoder
from hdtorch.solvers.problem import Block, weighted_sum

_BLOCK_BYTES = 1 << 25  # Of the rows that are encoded at a time: about a processor's cache.
_LEAST_ROUNDED = 3e-4  # The α from which the targets' noise hides that of bytes, 10⁻⁵.


class Encoding:
    """Conjugate gradients on a CPU wait for memory, and so get Fourier features rounded to bytes.

    Args:
        kernel: Gives the encoder.
        data: The rows.
        seed: Of the encoder.
        device: Holds the encoded rows and their blocks. All else stays on the CPU.
        known: The rows as the kernel's first terms encode them, which need no encoding again.
        dtype: Of the floats, for an exact fit. By default float32, or bytes where they serve.
    """

    def __init__(
        self,
        kernel: Kernel,
        data: Observations,
        seed: int,
        device: torch.device,
        known: Sequence[Rows] = (),
        dtype: torch.dtype | None = None,
    ) -> None:
        self.kernel, self.data, self.seed, self.device = kernel, data, seed, device
        self.dtype = dtype or torch.float32
        is_native = device.type == "cpu" and backends.cpu_library is not None
        self.may_round = is_native and not dtype and kernel.alpha >= _LEAST_ROUNDED
        self.encoder = StackEncoder(kernel.members(seed), data.x.shape[1]).to(self.dtype)
        encoder = self.encoder if device.type == "cpu" else copy.deepcopy(self.encoder).to(device)
        size = self._encoded(encoder, data.x[:1], []).nbytes
        require_memory(size * len(data), f"the encoding of {len(data)} rows", device)
        pieces = data.x.split(len(known[0]) if known else max(_BLOCK_BYTES // size, 1))
        self.rows = [
            self._encoded(encoder, x, old.parts if old else [])
            for x, old in itertools.zip_longest(progress(pieces, "encode"), known)
        ]

    def _encoded(self, stack: StackEncoder, x: Tensor, known: Sequence[Part]) -> Rows:
        x, parts = x.to(self.device), []
        for i, (member, term) in enumerate(zip(stack.members, self.kernel.components)):
            encoder = member.encoder
            if i < len(known):
                data = known[i].data
            elif self.may_round and type(term) is Gaussian:
                data = encoder.byte_rows(member(x))
            else:
                data = in_chunks(
                    partial(_words_or_floats, encoder), member(x), encoder.chunk_rows()
                )
            unit = BYTE if data.dtype == torch.int8 else 1
            parts.append(Part(data, encoder.dim, member.gain * unit))
        return Rows(parts, x.new_ones(len(x)).double())

    def moved_to(self, data: Observations) -> "Encoding":
        """The same encoder on other rows. It frees the present ones first."""
        self.rows.clear()
        return Encoding(self.kernel, data, self.seed, self.device)

    def blocks(self, y: Tensor, weights: Tensor) -> list[Block]:
        sizes = [len(rows) for rows in self.rows]
        values = (
            t.to(self.device).split(sizes)
            for t in (y, weights, torch.ones_like(weights), self.data.repeats)
        )
        return [Block(*block) for block in zip(self.rows, *values)]

    def centre(self) -> Tensor:
        """The mean encoded row."""
        shares = self.data.shares.to(self.device)
        return weighted_sum(self.blocks(shares, shares), shares[:, None], self.dtype)[0].cpu()


def _words_or_floats(encoder: Encoder, rows: Tensor) -> Tensor:
    return encoder.encode_rows(rows)[0].data
