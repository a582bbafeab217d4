"""Picks a solver by the size of the problem, and keeps what `partial_fit` continues from."""

import dataclasses
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

import torch

from hdtorch._limits import memory_limit, require_memory
from hdtorch.solvers import conjugate, dual, primal
from hdtorch.solvers.problem import Block, Solution, merged

SOLVERS = ("auto", "dual", "primal", "cg")
_MOST_DIRECT = 24_000  # A factorisation of this size takes minutes on a few cores.
_CG_SAMPLE = 4000


@dataclass
class History:
    """The rows so far: as they are while fewer than D, and then as their moments."""

    blocks: Sequence[Block] = ()
    moments: primal.Moments | None = None

    def add(
        self, blocks: Iterable[Block], count: int, dim: int, outputs: int, device: torch.device
    ) -> "History":
        """A new history; this one stays as it is, in case the fit fails."""
        if self.moments is None and sum(map(len, self.blocks)) + count <= dim:
            total = sum(map(len, self.blocks)) + count
            require_memory(24.0 * total**2, f"a dual solve of {total} rows", device)
            return History([*self.blocks, *blocks])
        if self.moments is None:
            moments = primal.Moments.zeros(dim, outputs, device).add(self.blocks)
        else:
            moments = dataclasses.replace(self.moments, xx=self.moments.xx.clone())
        return History((), moments.add(blocks))

    def solve(self, alpha: float) -> Solution:
        if self.moments is None:
            return dual.solve(self.blocks, [alpha], sum(map(len, self.blocks)))
        return primal.solve(self.moments, [alpha])


def solve(
    blocks: Callable[[], Iterable[Block]],
    shape: tuple[int, int, int],
    scored: int,
    alphas: Sequence[float] | None,
    solver: str,
    device: torch.device,
) -> tuple[Solution, History | None]:
    """Solves for `shape` = (rows, dim, outputs). The first `scored` rows are data, and choose α."""
    count, dim, outputs = shape
    if solver == "auto":
        size = min(count, dim)
        direct = size <= 2048 or (size <= _MOST_DIRECT and 40 * size**2 <= memory_limit(device))
        solver = "cg" if not direct else "dual" if count <= dim else "primal"
    if solver == "primal":
        moments = primal.Moments.zeros(dim, outputs, device).add(blocks())
        return primal.solve(moments, alphas, blocks, scored), History((), moments)
    if solver == "dual":
        require_memory(24.0 * count**2, f"a dual solve of {count} rows", device)
    held: list[Block] = []
    for block in blocks():
        if not held:
            size = block.rows.nbytes * count // len(block)
            require_memory(2.0 * size, f"{count} encoded rows of dim {dim}", device)
        held.append(block)
    if solver == "dual":
        return dual.solve(held, alphas, scored), History(held)
    held = list(merged(held, 1 << 26))
    if alphas is None or len(alphas) > 1:
        stride = -(-count // _CG_SAMPLE)
        alphas = [dual.solve([block[::stride] for block in held], alphas, count).alpha]
    return conjugate.solve(held, alphas[0]), History(held)
