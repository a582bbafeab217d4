"""Metropolis–Hastings on many chains at once, and herding."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from hdtorch._limits import require_memory
from hdtorch._progress import progress
from hdtorch.encoders.inputs import padded_alike
from hdtorch.encoders.points import Points
from hdtorch.encoders.rows import Rows
from hdtorch.measure.domain import Box
from hdtorch.solvers.products import gram

if TYPE_CHECKING:
    from hdtorch.distributions.density import Density

Proposal = Callable[[Tensor], Any]


def _uniform(like: Tensor, shape: tuple[int, ...], generator: torch.Generator | None) -> Tensor:
    return torch.rand(shape, dtype=torch.float64, generator=generator).to(like.device)


def _default_proposal(box: Box, generator: torch.Generator | None) -> Proposal:
    """A symmetric mixture: mostly a step within the length scale, sometimes a jump anywhere."""

    def propose(x: Tensor) -> Tensor:
        columns = []
        for side, column in zip(box.sides, x.reshape(len(x), len(box.sides)).T):
            choice, share = _uniform(x, (2, len(x)), generator)
            near = column if side.discrete else column + (2 * share - 1) * side.scale
            if side.periodic:
                near = side.low + (near - side.low) % side.length
            columns.append(torch.where(choice < 0.3 / len(box.sides), side.at(share), near))
        return torch.stack(columns, 1).reshape(x.shape)

    return propose


@torch.no_grad()
def sample(
    density: "Density",
    n: int,
    proposal: Proposal | None,
    start: Any,
    steps: int,
    generator: torch.Generator | None,
) -> Tensor:
    encoder, region = density.encoder, density._region()
    require_memory(100.0 * n, f"{n} chains")
    if start is None:
        nodes, masses = density._discretized()
        picks = torch.searchsorted(masses.cumsum(0), _uniform(masses, (n,), generator))
        x = nodes[picks.clamp(max=len(nodes) - 1)]
    else:
        x = encoder.read_rows(start).rows.to(density._like.device)
        if len(x) == 0:
            raise ValueError("start must hold at least one point")
        x = x[torch.arange(n, device=x.device) % len(x)]
    if proposal is None:
        if not isinstance(region, Box):
            return x
        proposal, x = _default_proposal(region, generator), x.double()
    else:
        x = region.present(x, density.weight.dtype)

    p = density._density(x)
    for _ in progress(range(steps), "sample"):
        proposed = proposal(x.clone())
        moved, correction = proposed if isinstance(proposed, tuple) else (proposed, 0.0)
        moved = encoder.read_rows(moved).rows.to(x.device)
        if len(moved) != n:
            raise ValueError(f"proposal must give {n} points, got {len(moved)}")
        x, moved = padded_alike(x, moved)
        q = density._density(moved)
        accepted = _uniform(p, (n,), generator).log() < q.log() - p.log() + correction
        x = torch.where(accepted.reshape(n, *[1] * (x.dim() - 1)), moved, x)
        p = torch.where(accepted, q, p)
    return region.present(x, density.weight.dtype)


@torch.no_grad()
def herd(density: "Density", pool: Tensor, n: int) -> Tensor:
    """Each pick is the unused row that brings the mean of the picks' Δ closest to P."""
    if n > len(pool):
        raise ValueError(f"n must be at most the {len(pool)} rows of pool, got {n}")
    picks = pool.new_zeros(n, dtype=torch.int64)
    if n == 0:
        return picks
    encoder = density.encoder
    rows = Rows.stack(
        [Points(encoder, x, True).encoded() for x in pool.split(encoder.chunk_rows())]
    )
    attraction = rows.score(density._vectors().double()[None])[:, 0]
    repulsion = encoder.squared_norm(pool).double() / 2
    for t in progress(range(n), "herd"):
        picks[t] = best = ((t + 1) * attraction - repulsion).argmax()
        repulsion += gram(rows, rows[best[None]])[:, 0]
        repulsion[best] = torch.inf
    return picks
