"""Soft clusters of rows, by expectation and maximisation."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from hdtorch.auto.mixtures.joint import SPREADS
from hdtorch.auto.mixtures.normals import Normals, Scores

_FREEDOM = 10.0  # Of the Student's t that finds the clusters.
_MOST_STEPS, _LEAST_GAIN = 20, 2e-3  # In nats a row.
_FINAL_STEPS, _SETTLING_STEPS = 3, 30
_SHARED = 100.0  # Rows by which a cluster's shares of the spreads follow those of all.
_CODES_APART = 4.0  # The squared distance of two codes.
_FIRST_SHARES = (0.01, 0.03, 0.9, 0.04, 0.015, 0.005)  # Of the `SPREADS`.
_PRIOR = 1.0  # Rows of a cluster that are as those of all the clusters.


class CategoryCodes(NamedTuple):
    """The categories, and for each number that may be missing whether it is."""

    places: Tensor  # Of each row's codes among all the codes, [n, C].
    shares: Tensor  # Of each code in all the rows.

    def fit(self, beliefs: Tensor) -> Tensor:
        """Each code's log share [codes, K], from the rows' weights in each cluster [K, n]."""
        counts = (_PRIOR * self.shares)[:, None].repeat(1, len(beliefs))
        rows = beliefs.T.contiguous() if self.places.numel() else beliefs
        for places in self.places.T:
            counts.index_add_(0, places, rows)
        return (counts / (beliefs.sum(1) + _PRIOR)).log()

    def score(self, logs: Tensor) -> Tensor | float:
        """[K, n]"""
        if not self.places.numel():
            return 0.0
        return torch.nn.functional.embedding_bag(self.places, logs, mode="sum").T


def seeded(
    z: Scores, symbols: CategoryCodes, w: Tensor, count: int, generator: torch.Generator
) -> Tensor:
    """Each row's weight [K, n], in the cluster of the nearest of some rows that lie well apart."""
    x, places, distances = z.z.clamp(-4, 4), symbols.places.T.contiguous(), []
    nearest = torch.full_like(w, 1e6)
    for share in torch.rand(count, generator=generator):
        chances = (w * (nearest.sqrt() + 1e-9)).cumsum(0)
        row = int(torch.searchsorted(chances, share * chances[-1]))
        differing = (places != places[:, row, None]).sum(0)
        distances.append((x - x[:, row, None]).square_().sum(0) + _CODES_APART * differing)
        nearest = nearest.minimum(distances[-1])
    return w * (torch.stack(distances, 1).argmin(1) == torch.arange(count)[:, None])


def clustered(
    z: Scores, symbols: CategoryCodes, w: Tensor, beliefs: Tensor, most_steps: int = _MOST_STEPS
) -> tuple[Tensor, Normals]:
    """From the rows' weights in each cluster to better ones. A row of no weight is only scored."""
    pulls, before, width = beliefs, -math.inf, z.width
    for _ in range(most_steps):
        if not (kept := beliefs.sum(1) >= min(1.0, float(beliefs.sum(1).max()))).all():
            beliefs, pulls = beliefs[kept], pulls[kept]
        normals = z.normals(beliefs, pulls)
        spreads = normals.squares / _FREEDOM + 1
        logs = spreads.log().mul_(-(_FREEDOM + width) / 2) + symbols.score(symbols.fit(beliefs))
        logs += beliefs.sum(1, keepdim=True).log() - normals.log_sizes
        beliefs, totals = _shared(logs, w)
        pulls = beliefs * (1 + width / _FREEDOM) / spreads
        now = float(w @ totals / w.sum())
        if now < before + _LEAST_GAIN:
            break
        before = now
    return beliefs, normals


class Finished(NamedTuple):
    log_weights: Tensor  # [S, K]
    normals: Normals
    log_symbols: Tensor
    logs: Tensor  # Of each row's density.


def finished(
    z: Scores, slopes: Tensor, symbols: CategoryCodes, w: Tensor, beliefs: Tensor, squares: Tensor
) -> Finished:
    """Fits the clusters' normals at all their spreads, to the rows' scores.

    `slopes` [K, n] are the sums of the scores' log slopes, and `squares` the rows' distances
    from the clusters so far. A row that not even the widest spread explains pulls ever less.
    """
    spreads, first = w.new_tensor(SPREADS)[:, None, None], w.new_tensor(_FIRST_SHARES)[:, None]
    peaks = -z.width / 2 * (2 * math.pi * spreads).log()
    pulls, shares, farthest = beliefs, first, SPREADS[-1] * (z.width + 4)
    for step in range(_FINAL_STEPS):
        pulls = pulls * (farthest / squares.clamp(min=farthest)).square()
        normals, log_symbols = z.normals(beliefs, pulls), symbols.fit(beliefs)
        squares = normals.squares
        counts = beliefs.sum(1) + 1e-3
        log_weights = (shares * counts / counts.sum()).log()
        logs = slopes - normals.log_sizes + symbols.score(log_symbols)
        logs = torch.addcmul(logs, squares, -0.5 / spreads).add_(log_weights[:, :, None] + peaks)
        each, totals = _shared(logs.flatten(0, 1), w)
        each = each.view_as(logs)
        if step == 0:  # The shares settle far more slowly than the rest, and cheaply on their own.
            common = _settled(each.sum(1) / first, first[:, 0], w)[:, None]
            each *= (common / first)[:, :, None]
            each *= w / each.sum((0, 1)).clamp(min=1e-300)
        beliefs, pulls, seen = each.sum(0), (each / spreads).sum(0), each.sum(2)
        common = (seen.sum(1, keepdim=True) + first) / (seen.sum() + 1)
        shares = (seen + _SHARED * common) / (seen.sum(0) + _SHARED)
    return Finished(log_weights, normals, log_symbols, totals)


def _settled(parts: Tensor, shares: Tensor, w: Tensor) -> Tensor:
    """The likeliest shares of some parts [S, n], which one more row holds near where they start."""
    first = shares
    for _ in range(_SETTLING_STEPS):
        shares = (shares * (parts @ (w / (shares @ parts + 1e-300))) + first) / (w.sum() + 1)
    return shares


def _shared(logs: Tensor, w: Tensor) -> tuple[Tensor, Tensor]:
    """Shares each row's weight out by its parts of the density; and the log of their sum."""
    most = logs.amax(0)
    parts = (logs - most).clamp_(min=-60).exp_()  # Less would be slow, and count for nothing.
    totals = parts.sum(0)
    return parts.mul_(w / totals), totals.log() + most
