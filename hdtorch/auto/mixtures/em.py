"""Clusters rows by expectation-maximisation (EM).

`members` [K, n] are the responsibilities times the row weights w. A row of weight 0 is only scored.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from hdtorch.auto.mixtures.joint import SPREADS
from hdtorch.auto.mixtures.normals import Normals, Scores

# These are judgements. The limits on steps trade fit for time, and the priors are weak.
_MOST_STEPS, _FINAL_STEPS, _SHARE_STEPS = 20, 3, 30
_LEAST_GAIN = 2e-3  # In log-likelihood per row. EM stops below it.
_DEGREES_OF_FREEDOM = 10.0  # Of the Student's t that finds the clusters.
_CODE_DISTANCE = 4.0  # The squared distance between two codes, when picking the first centres.
_CODE_PRIOR = 1.0  # In rows. It pulls a cluster's frequencies of the codes to the overall ones.
_SPREAD_PRIOR = 100.0  # In rows. It does the same for a cluster's shares of the `SPREADS`.
_FIRST_SHARES = (0.01, 0.03, 0.9, 0.04, 0.015, 0.005)  # Of the `SPREADS`.


class CategoryCodes(NamedTuple):
    """The categorical columns, with a further one that flags each numeric column's gaps."""

    indices: Tensor  # Of each row's codes among the codes of all columns, [n, C].
    frequencies: Tensor  # Of each code, over all rows.

    def fit(self, members: Tensor) -> Tensor:
        """The log-probability of each code in each cluster, [codes, K]."""
        counts = (_CODE_PRIOR * self.frequencies)[:, None].repeat(1, len(members))
        rows = members.T.contiguous() if self.indices.numel() else members
        for indices in self.indices.T:
            counts.index_add_(0, indices, rows)
        return (counts / (members.sum(1) + _CODE_PRIOR)).log()

    def log_likelihoods(self, log_probs: Tensor) -> Tensor | float:
        """Of each row's codes in each cluster, [K, n]."""
        if not self.indices.numel():
            return 0.0
        return torch.nn.functional.embedding_bag(self.indices, log_probs, mode="sum").T


def initial_members(
    z: Scores, codes: CategoryCodes, w: Tensor, count: int, generator: torch.Generator
) -> Tensor:
    """Picks rows that lie well apart, much as k-means++ does, and assigns each to the nearest."""
    x, indices, distances = z.z.clamp(-4, 4), codes.indices.T.contiguous(), []
    nearest = torch.full_like(w, 1e6)
    for uniform in torch.rand(count, generator=generator):
        cumulative = (w * (nearest.sqrt() + 1e-9)).cumsum(0)
        row = int(torch.searchsorted(cumulative, uniform * cumulative[-1]))
        differing = (indices != indices[:, row, None]).sum(0)
        distances.append((x - x[:, row, None]).square_().sum(0) + _CODE_DISTANCE * differing)
        nearest = nearest.minimum(distances[-1])
    return w * (torch.stack(distances, 1).argmin(1) == torch.arange(count)[:, None])


def cluster(
    z: Scores, codes: CategoryCodes, w: Tensor, members: Tensor, most_steps: int = _MOST_STEPS
) -> tuple[Tensor, Normals]:
    """Improves `members` under a mixture of Student's t. It drops clusters of less than a row."""
    robust_weights, before, freedom = members, -math.inf, _DEGREES_OF_FREEDOM
    for _ in range(most_steps):
        if not (kept := members.sum(1) >= min(1.0, float(members.sum(1).max()))).all():
            members, robust_weights = members[kept], robust_weights[kept]
        normals = z.fit_normals(members.sum(1), robust_weights)
        base = normals.distances / freedom + 1
        logs = base.log().mul_(-(freedom + z.width) / 2) + codes.log_likelihoods(codes.fit(members))
        logs += members.sum(1, keepdim=True).log() - normals.half_log_dets
        members, log_densities = _e_step(logs, w)
        robust_weights = members * (1 + z.width / freedom) / base
        now = float(w @ log_densities / w.sum())
        if now < before + _LEAST_GAIN:
            break
        before = now
    return members, normals


def fit_spreads(
    z: Scores, codes: CategoryCodes, w: Tensor, members: Tensor, distances: Tensor, slopes: Tensor
) -> tuple[Tensor, Normals, Tensor, Tensor]:
    """The last steps, under the final model, in which each cluster has a normal at each spread.

    `distances` [K, n] are from the clusters so far, and `slopes` [K, n] are the log-Jacobians of
    the scores. Returns the log weights [S, K], the normals, the log-probabilities of the codes,
    and the log density of each row.
    """
    spreads, first = w.new_tensor(SPREADS)[:, None, None], w.new_tensor(_FIRST_SHARES)[:, None]
    log_peaks = -z.width / 2 * (2 * math.pi * spreads).log()
    robust_weights, shares, farthest = members, first, SPREADS[-1] * (z.width + 4)
    for step in range(_FINAL_STEPS):
        # Rows that not even the widest spread explains lose weight.
        robust_weights = robust_weights * (farthest / distances.clamp(min=farthest)).square()
        normals, log_probs = z.fit_normals(members.sum(1), robust_weights), codes.fit(members)
        distances, counts = normals.distances, members.sum(1) + 1e-3
        log_weights = (shares * counts / counts.sum()).log()
        logs = slopes - normals.half_log_dets + codes.log_likelihoods(log_probs)
        logs = logs.addcmul(distances, -0.5 / spreads).add_(log_weights[:, :, None] + log_peaks)
        by_spread, log_densities = _e_step(logs.flatten(0, 1), w)
        by_spread = by_spread.view_as(logs)
        if step == 0:  # The shares converge far more slowly than the rest, but cheaply alone.
            overall = mixing_weights(by_spread.sum(1) / first, w, first[:, 0], _SHARE_STEPS, 1.0)
            by_spread *= (overall[:, None] / first)[:, :, None]
            by_spread *= w / by_spread.sum((0, 1)).clamp(min=1e-300)
        members, robust_weights = by_spread.sum(0), (by_spread / spreads).sum(0)
        totals = by_spread.sum(2)
        overall = (totals.sum(1, keepdim=True) + first) / (totals.sum() + 1)
        shares = (totals + _SPREAD_PRIOR * overall) / (totals.sum(0) + _SPREAD_PRIOR)
    return log_weights, normals, log_probs, log_densities


def mixing_weights(densities: Tensor, w: Tensor, start: Tensor, steps: int, prior: float) -> Tensor:
    """EM for the weights [m] of fixed densities [m, n]. `start` counts for `prior` further rows."""
    weights = start
    for _ in range(steps if len(w) else 0):
        counts = weights * (densities @ (w / (weights @ densities + 1e-300)))
        weights = (counts + prior * start) / (w.sum() + prior)
    return weights


def _e_step(logs: Tensor, w: Tensor) -> tuple[Tensor, Tensor]:
    """From the logs of the mixture's terms [K, n] to `members`, and each row's log density."""
    largest = logs.amax(0)
    terms = (logs - largest).clamp_(min=-60).exp_()  # Smaller ones are slow, and negligible.
    totals = terms.sum(0)
    return terms.mul_(w / totals), totals.log() + largest
