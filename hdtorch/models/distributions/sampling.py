"""Metropolis–Hastings on many chains at once, and herding."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from hdtorch._core.limits import require_memory
from hdtorch._core.progress import progress
from hdtorch._module import like
from hdtorch.encoders.base import Encoder
from hdtorch.encoders.shared.domain import Box, Domain
from hdtorch.encoders.shared.inputs import padded_alike
from hdtorch.encoders.shared.points import Points, quadrature
from hdtorch.models.distributions.support import node_count
from hdtorch.solvers.products import gram

Proposal = Callable[[Tensor], Any]


@dataclass
class SamplingTarget:
    """A density to draw from."""

    density: Callable[[Tensor], Tensor]  # At the encoder's rows.
    encoder: Encoder
    region: Domain  # Where its mass is.
    dtype: torch.dtype  # Of the points that a user sees.

    def discretized(self) -> tuple[Tensor, Tensor]:
        """Quadrature nodes, and the share of the mass at each."""
        nodes, weights = quadrature(self.encoder, self.region, node_count(self.region))
        masses = weights * self.density(nodes)
        return nodes, masses / masses.sum()


def _uniform(other: Tensor, shape: tuple[int, ...], generator: torch.Generator | None) -> Tensor:
    draws = torch.rand(shape, dtype=torch.float64, generator=generator, device="cpu")
    return draws.to(other.device)


def _default_proposal(box: Box, generator: torch.Generator | None) -> Proposal:
    """A symmetric step within the length scale, with a jump anywhere for 30% (a judgement)."""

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
    target: SamplingTarget,
    n: int,
    proposal: Proposal | None,
    start: Any,
    steps: int,
    generator: torch.Generator | None,
) -> Tensor:
    encoder, region = target.encoder, target.region
    require_memory(100.0 * n, f"{n} chains")  # A rough count of the bytes of one.
    if start is None:
        nodes, masses = target.discretized()
        picks = torch.searchsorted(masses.cumsum(0), _uniform(masses, (n,), generator))
        x = nodes[picks.clamp(max=len(nodes) - 1)]
    else:
        x = encoder.read_rows(start).rows.to(like(encoder).device)
        if len(x) == 0:
            raise ValueError("start must hold at least one point")
        x = x[torch.arange(n, device=x.device) % len(x)]
    if proposal is None:
        if not isinstance(region, Box):
            return x
        proposal, x = _default_proposal(region, generator), x.double()
    else:
        x = region.present(x, target.dtype)

    p = target.density(x)
    for _ in progress(range(steps), "sample"):
        proposed = proposal(x.clone())
        moved, correction = proposed if isinstance(proposed, tuple) else (proposed, 0.0)
        moved = encoder.read_rows(moved).rows.to(x.device)
        if len(moved) != n:
            raise ValueError(f"proposal must give {n} points, got {len(moved)}")
        x, moved = padded_alike(x, moved)
        q = target.density(moved)
        accepted = _uniform(p, (n,), generator).log() < q.log() - p.log() + correction
        x = torch.where(accepted.reshape(n, *[1] * (x.dim() - 1)), moved, x)
        p = torch.where(accepted, q, p)
    return region.present(x, target.dtype)


@torch.no_grad()
def herd(vector: Tensor, pool: Points, n: int) -> Tensor:
    """Each pick is the unused row that brings the mean of the picks' Δ closest to `vector`."""
    if n > len(pool):
        raise ValueError(f"n must be at most the {len(pool)} rows of pool, got {n}")
    picks = pool.x.new_zeros(n, dtype=torch.int64)
    if n == 0:
        return picks
    rows = pool.encoded()
    attraction = rows.score(vector.double()[None])[:, 0]
    repulsion = pool.encoder.squared_norm(pool.x).double() / 2
    for t in progress(range(n), "herd"):
        picks[t] = best = ((t + 1) * attraction - repulsion).argmax()
        repulsion += gram(rows, rows[best[None]])[:, 0]
        repulsion[best] = torch.inf
    return picks
