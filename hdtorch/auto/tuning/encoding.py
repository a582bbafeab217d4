"""A kernel's encoder, and the training rows that it has encoded."""

import copy
import itertools
from collections.abc import Sequence

import torch
from torch import Tensor

from hdtorch._core.limits import require_memory
from hdtorch._core.progress import progress
from hdtorch.auto.observations import Observations
from hdtorch.auto.tuning import dims
from hdtorch.auto.tuning.kernels import Kernel
from hdtorch.encoders.shared.rows import Rows
from hdtorch.encoders.stack import StackEncoder
from hdtorch.solvers.problem import Block, weighted_sum

_BLOCK_BYTES = 1 << 25  # Of the rows that are encoded at a time: about a processor's cache.


class Encoding:
    """Floats are doubles where the fit is exact, and else take half the memory and time.

    Args:
        kernel: Gives the encoder.
        data: The rows.
        seed: Of the encoder.
        device: Holds the encoded rows and their blocks. All else stays on the CPU.
        known: The rows as the kernel's first terms encode them, which need no encoding again.
    """

    def __init__(
        self,
        kernel: Kernel,
        data: Observations,
        seed: int,
        device: torch.device,
        known: Sequence[Rows] = (),
    ) -> None:
        self.kernel, self.data, self.seed, self.device = kernel, data, seed, device
        self.dtype = torch.float64 if len(data) <= dims.MOST_EXACT else torch.float32
        self.encoder = StackEncoder(kernel.members(seed), data.x.shape[1]).to(self.dtype)
        size = sum(part.data.nbytes for part in self.encoder.encode_rows(data.x[:1]))
        require_memory(size * len(data), f"the encoding of {len(data)} rows", device)
        step = len(known[0]) if known else max(_BLOCK_BYTES // size, 1)
        encoder = self.encoder if device.type == "cpu" else copy.deepcopy(self.encoder).to(device)
        pieces = (x.to(device) for x in progress(data.x.split(step), "encode"))
        self.rows = [
            Rows(encoder.encode_further(x, old.parts if old else []), x.new_ones(len(x)).double())
            for x, old in itertools.zip_longest(pieces, known)
        ]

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
