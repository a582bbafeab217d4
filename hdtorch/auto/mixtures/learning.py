"""Fits a table's density: many clusterings, weighted by how well they predict validation rows.

Clusters are sought in two spaces. In the linear one, linear relations stay linear. In that of each
column's normal scores, skewed and spiky columns look normal. A cluster's factors are either those
of its normal, or are corrected by the transforms of its rows.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from hdtorch._core.progress import progress
from hdtorch.auto.mixtures import em, factors, knots, splines
from hdtorch.auto.mixtures.joint import SPREADS, Clusters, ColumnGrid
from hdtorch.auto.mixtures.normals import Normals, Scores
from hdtorch.auto.mixtures.rows import DensityRows, prepare
from hdtorch.auto.observations import Observations

# These are judgements. Most trade the likelihood of new rows for the time of a fit.
_VALIDATION = 4  # One row in this many is a validation row.
_CLUSTER_COUNTS = (1, 2, 4, 8, 16, 32, 64)
_ROWS_PER_CLUSTER = 12  # At least this many, and one more for each numeric column.
_CLUSTERS_PER_COLUMN = 8  # At most.
_CATEGORY_WIDTH = 2  # For that limit, a categorical column counts as two numeric ones.
_LEAST_GAIN = 0.003  # In log-likelihood per validation row, from doubling the clusters.
_STACKING_STEPS = 100  # EM for the weights of the clusterings stops here, before it overfits.
_LEAST_WEIGHT = 0.04  # A clustering with less is dropped.
_CLUSTERINGS = 6  # About this many are averaged in the end.
_REFIT_STEPS = 4  # Of EM, when a clustering takes in the validation rows.
_COLUMN_SHARE = 1e-3  # This much of a factor's guess is the density of its whole column.
_WIDENING = 1.1  # From the scale of EM's Student's t to its deviation, which is √(10 / 8) ≈ 1.1.
_UNSEEN = 0.1  # The prior count of a column's codes, and of its being missing.


class _Candidate(NamedTuple):
    """A clustering of the rows other than the validation rows."""

    is_linear: bool  # Which space it was found in.
    is_corrected: bool
    size: int  # How many clusters it started with.
    members: Tensor  # As em.py defines them.


class _Problem:
    """Rows with the weights w, in both spaces. Those of weight 0 are only scored."""

    def __init__(
        self, rows: DensityRows, w: Tensor, grid: ColumnGrid, smoother: factors.Smoother
    ) -> None:
        self.rows, self.w, self.grid, self.smoother = rows, w, grid, smoother
        self.is_bounded = grid.bounds.isfinite()
        self.x = rows.numbers.clamp(grid.knots[:, 0], grid.knots[:, -1])
        self.cells = torch.searchsorted(grid.knots, rows.numbers.T.contiguous())
        flags = rows.missing[:, grid.flagged].long()
        levels = torch.cat([grid.levels, torch.full_like(grid.flagged, 2)])
        indices = torch.cat([rows.codes, flags], 1) + levels.cumsum(0) - levels
        counts = indices.T.flatten().bincount(w.repeat(len(levels)), int(levels.sum())).to(w)
        unseen = (_UNSEEN / levels).repeat_interleave(levels)
        self.codes = em.CategoryCodes(indices, (counts + unseen) / (w.sum() + _UNSEEN))
        linear = self._linear_scores()
        self.cauchy = factors.masses_of((linear / 2).atan() / math.pi + 0.5, self.is_bounded)
        self.marginals = smoother(*self._histograms(w[None]), self.cauchy[None], is_local=True)[0]
        # The keys of these three are `is_linear`.
        self.knot_scores = {True: linear, False: factors.scores_of(self.marginals)}
        mapped = {key: self._map_rows(scores[None]) for key, scores in self.knot_scores.items()}
        self.row_scores = {key: Scores(z[0]) for key, (z, _) in mapped.items()}
        self.log_jacobians = {key: logs for key, (_, logs) in mapped.items()}

    def cluster(
        self, is_linear: bool, count: int, generator: torch.Generator
    ) -> tuple[Tensor, Normals]:
        """Runs EM from a random start."""
        z, codes, w = self.row_scores[is_linear], self.codes, self.w
        return em.cluster(z, codes, w, em.initial_members(z, codes, w, count, generator))

    def finish(self, candidate: _Candidate, normals: Normals) -> tuple[Clusters, Tensor]:
        """The clusters in their final form, and the log density of each row."""
        space, members = candidate.is_linear, candidate.members
        if candidate.is_corrected or self.is_bounded.any():
            scores = self._cluster_scores(candidate, normals)
            row_scores, log_jacobians = self._map_rows(scores)
            z = Scores(row_scores)
        else:
            scores = self.knot_scores[space].expand(len(members), -1, -1)
            z, log_jacobians = self.row_scores[space], self.log_jacobians[space]
        log_weights, normals, log_probs, logs = em.fit_spreads(
            z, self.codes, self.w, members, normals.distances, log_jacobians
        )
        numeric = scores.permute(1, 2, 0), normals.means.T, normals.covariances.permute(1, 2, 0)
        return Clusters(log_weights, *numeric, *self._gaps_and_symbols(log_probs, 0.0)), logs

    def background(self) -> tuple[Clusters, Tensor]:
        """As `finish`, for one broad cluster of independent columns, which rules out no row."""
        scores, width = factors.scores_of((self.marginals + self.cauchy) / 2)[None], self.x.shape[1]
        log_probs = self.codes.frequencies.log()[:, None]
        z, log_jacobians = self._map_rows(scores)
        logs = log_jacobians - (z.square() + math.log(2 * math.pi)).sum(1) / 2
        log_weights = (z.new_tensor(SPREADS) == 1).to(z).log()[:, None]
        numeric = scores.permute(1, 2, 0), z.new_zeros(width, 1), torch.eye(width).to(z)[:, :, None]
        discrete = self._gaps_and_symbols(log_probs, _UNSEEN / len(self.w) ** 0.5)
        logs = logs + self.codes.log_likelihoods(log_probs)
        return Clusters(log_weights, *numeric, *discrete), logs[0]

    def _cluster_scores(self, candidate: _Candidate, normals: Normals) -> Tensor:
        """Each cluster's scores at the knots, [K, N, G]."""
        deviations = _WIDENING * normals.covariances.diagonal(dim1=1, dim2=2).sqrt()[:, :, None]
        scores = (self.knot_scores[candidate.is_linear] - normals.means[:, :, None]) / deviations
        masses = factors.masses_of(torch.special.ndtr(scores), self.is_bounded)
        if candidate.is_corrected:
            guess = masses.lerp(self.marginals, _COLUMN_SHARE)
            histograms = self._histograms(candidate.members)
            return factors.scores_of(self.smoother(*histograms, guess, is_local=False))
        truncated = factors.scores_of(masses.lerp(self.marginals, 1e-9))
        return torch.where(self.is_bounded.any(0)[:, None], truncated, scores)

    def _linear_scores(self) -> Tensor:
        """The knots in standard deviations of the bulk of the rows, with wide gaps narrowed."""
        widths = self.grid.knots.diff() / (4 * self.grid.reach[:, None])  # In spans of the values.
        positions = torch.nn.functional.pad(widths.clamp(max=1).cumsum(1), [1, 0])
        z, shares = self._map_rows(positions[None])[0][0], self.w / self.w.sum()
        median = z.median(1, keepdim=True).values
        z = z.clamp(median - 1, median + 1)
        means = (z @ shares)[:, None]
        deviations = ((z - means).square() @ shares).sqrt()[:, None].clamp(min=1 / 4000)
        return (positions - means) / deviations

    def _map_rows(self, scores: Tensor) -> tuple[Tensor, Tensor]:
        """From scores at the knots [K, N, G] to the rows' [K, N, n], with log-Jacobians [K, n]."""
        grid = self.grid
        z, log_slopes = splines.forward(grid.knots, scores.permute(1, 2, 0), grid.reach, self.x)
        return z.permute(2, 1, 0), log_slopes.sum(1).T.contiguous()

    def _histograms(self, members: Tensor) -> tuple[Tensor, Tensor]:
        """The sums of known values' weights in each cell, and of their squares, [K, N, cells]."""
        both = torch.cat([members, members.square()]).T.contiguous()
        sums = both.new_zeros(len(self.cells), knots.COUNT + 2, both.shape[1])
        for total, cells, missing in zip(sums, self.cells, self.rows.missing.T):
            total.index_add_(0, cells.masked_fill(missing, knots.COUNT + 1), both)
        counts, squares = sums[:, :-1].permute(2, 0, 1).chunk(2)
        return counts, squares

    def _gaps_and_symbols(self, log_probs: Tensor, rate: float) -> tuple[Tensor, Tensor]:
        """`log_gaps` and `log_symbols`. A column that had no gaps gets them at this `rate`."""
        grid, count = self.grid, log_probs.shape[1]
        log_symbols, flags = log_probs.split([int(grid.levels.sum()), 2 * len(grid.flagged)])
        log_gaps = log_probs.new_tensor([1 - rate, rate]).log()[:, None, None]
        log_gaps = log_gaps.repeat(1, len(grid.numbers), count)
        log_gaps[:, grid.flagged] = flags.view(-1, 2, count).transpose(0, 1)
        return log_gaps, log_symbols


@torch.no_grad()
def fit_mixture(
    data: Observations, bounds: Tensor, dim: int, generator: torch.Generator
) -> tuple[ColumnGrid, Clusters]:
    """`bounds` is [2, F], and `dim` is that of the factors' transforms."""
    rows, grid = prepare(data, bounds, generator)
    smoother = factors.Smoother(dim, int(torch.randint(1 << 62, (), generator=generator)))
    n = len(rows.weights)
    is_held = torch.randperm(n, generator=generator) % _VALIDATION == _VALIDATION - 1
    trial = _Problem(rows, rows.weights * ~is_held, grid, smoother)
    candidates, (*weights, background_weight) = _search(trial, is_held, generator)

    problem = _Problem(rows, rows.weights, grid, smoother)
    parts = [(max(background_weight, 0.5 / n), problem.background()[0])]
    least = min(_LEAST_WEIGHT, max(weights))
    chosen = [(one, weight) for one, weight in zip(candidates, weights) if weight >= least]
    for candidate, weight in progress(chosen, "fit"):
        z = problem.row_scores[candidate.is_linear]
        runs = [em.cluster(z, problem.codes, rows.weights, candidate.members, _REFIT_STEPS)]
        for _ in range(round(weight * _CLUSTERINGS) - 1 if candidate.size > 1 else 0):
            runs.append(problem.cluster(candidate.is_linear, candidate.size, generator))
        for members, normals in runs:
            clusters, _ = problem.finish(candidate._replace(members=members), normals)
            parts.append((weight / len(runs), clusters))
    total = sum(weight for weight, _ in parts)
    weighted = (c._replace(log_weights=c.log_weights + math.log(w / total)) for w, c in parts)
    clusters = Clusters(*(torch.cat(field, -1) for field in zip(*weighted)))
    return grid, factors.remove_poles(grid, clusters, rows)


def _search(
    trial: _Problem, is_held: Tensor, generator: torch.Generator
) -> tuple[list[_Candidate], list[float]]:
    """In each space, doubles the number of clusters until that has gained nothing twice in a row.

    Returns the candidates, and the weights that stack them and the background, which comes last.
    """
    (n, width), w = trial.x.shape, trial.rows.weights[is_held]
    columns = width + _CATEGORY_WIDTH * trial.codes.indices.shape[1]
    most = max(min(n / (width + _ROWS_PER_CLUSTER), _CLUSTERS_PER_COLUMN * columns, n**0.5), 1)
    background = trial.background()[1][is_held]  # It limits what one outlier can cost.
    candidates, logs = [], []
    for is_linear in (True, False) if width else (True,):
        best, misses = -math.inf, 0
        for count in progress([count for count in _CLUSTER_COUNTS if count <= most], "tune"):
            members, normals = trial.cluster(is_linear, count, generator)
            before = best
            for is_corrected in (False, True) if width else (False,):
                candidates.append(_Candidate(is_linear, is_corrected, count, members))
                logs.append(trial.finish(candidates[-1], normals)[1][is_held])
                best = max(best, float(w / w.sum() @ logs[-1].logaddexp(background - math.log(n))))
            misses = 0 if best > before + _LEAST_GAIN else misses + 1
            if misses == 2:
                break
    stacked = torch.stack([*logs, background])
    densities, even = (stacked - stacked.amax(0)).exp(), w.new_ones(len(stacked)) / len(stacked)
    return candidates, em.mixing_weights(densities, w, even, _STACKING_STEPS, prior=0.0).tolist()
