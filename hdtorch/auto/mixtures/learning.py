"""Fits a table's density: many clusterings, weighed by how well they predict held-out rows.

Clusters are sought in two spaces. In the plain one, linear relations stay linear. In that of each
column's normal scores, skewed and spiky columns are round. A cluster's factors are either its
normal's, or corrected by the transforms of its rows.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from hdtorch._core.progress import progress
from hdtorch.auto.mixtures import edges, em, factors, knots, splines
from hdtorch.auto.mixtures import rows as preparing
from hdtorch.auto.mixtures.joint import SPREADS, Clusters, ColumnGrid
from hdtorch.auto.mixtures.normals import Normals, Scores
from hdtorch.auto.mixtures.rows import DensityRows
from hdtorch.auto.observations import Observations

_HELD = 4  # One row in so many.
_COUNTS = (1, 2, 4, 8, 16, 32, 64)  # Of clusters.
_ROWS_A_CLUSTER = 12  # At least, and one more for each number.
_A_COLUMN, _A_CATEGORY = 8, 2  # The most clusters for a number, and the numbers that a category is.
_LEAST_GAIN = 0.003  # In nats a row.
_MORE_STEPS = 4  # For a clustering that takes in the held-out rows.
_CLUSTERINGS = 6  # About so many are averaged in the end.
_STACKING_STEPS = 100
_LEAST_WEIGHT = 0.04  # Of a kind of clustering.
_STRAY = 1e-3  # The share of a factor that follows its whole column.
_WIDER = 1.1  # A normal, than the t that was fitted.
_UNSEEN = 0.1  # Rows' worth of each code, and of each number's being missing.


class _Kind(NamedTuple):
    is_plain: bool
    is_corrected: bool
    size: int  # How many clusters.


class _Tried(NamedTuple):
    kind: _Kind
    beliefs: Tensor  # The rows' weights in each cluster.
    logs: Tensor  # Of the held-out rows' densities.


class _Problem:
    """The rows, of which those without weight are only scored."""

    def __init__(
        self, rows: DensityRows, w: Tensor, layout: ColumnGrid, smoother: factors.Smoother
    ) -> None:
        self.rows, self.w, self.layout, self.smoother = rows, w, layout, smoother
        self.is_bounded = layout.bounds.isfinite()
        self.x = rows.numbers.clamp(layout.knots[:, 0], layout.knots[:, -1])
        self.cells = torch.searchsorted(layout.knots, rows.numbers.T.contiguous())
        flags = rows.missing[:, layout.flagged].long()
        levels = torch.cat([layout.levels, torch.full_like(layout.flagged, 2)])
        places = torch.cat([rows.codes, flags], 1) + levels.cumsum(0) - levels
        counts = places.T.flatten().bincount(w.repeat(len(levels)), int(levels.sum())).to(w)
        unseen = (_UNSEEN / levels).repeat_interleave(levels)
        self.symbols = em.CategoryCodes(places, (counts + unseen) / (w.sum() + _UNSEEN))
        self.plain = self._plain()
        self.broad = factors.masses_of((self.plain / 2).atan() / math.pi + 0.5, self.is_bounded)
        self.whole = smoother(*self._counts(w[None]), self.broad[None], is_local=True)[0]
        self.spaces = {True: self.plain, False: factors.scores_of(self.whole)}
        mapped = {key: self._mapped(scores[None]) for key, scores in self.spaces.items()}
        self.values = {key: Scores(z[0]) for key, (z, _) in mapped.items()}
        self.slopes = {key: slopes for key, (_, slopes) in mapped.items()}

    def clustered(self, is_plain: bool, beliefs: Tensor, *steps: int) -> tuple[Tensor, Normals]:
        return em.clustered(self.values[is_plain], self.symbols, self.w, beliefs, *steps)

    def seeded(self, is_plain: bool, count: int, generator: torch.Generator) -> Tensor:
        return em.seeded(self.values[is_plain], self.symbols, self.w, count, generator)

    def finished(self, kind: _Kind, beliefs: Tensor, normals: Normals) -> tuple[Clusters, Tensor]:
        """The clusters, and the log density of each row."""
        if kind.is_corrected or self.is_bounded.any():
            scores = self._factors(kind, beliefs, normals)
            own, slopes = self._mapped(scores)
            z = Scores(own)
        else:
            scores = self.spaces[kind.is_plain].expand(len(beliefs), -1, -1)
            z, slopes = self.values[kind.is_plain], self.slopes[kind.is_plain]
        found = em.finished(z, slopes, self.symbols, self.w, beliefs, normals.squares)
        means, covariances, *_ = found.normals
        normal = scores.permute(1, 2, 0), means.T, covariances.permute(1, 2, 0)
        return Clusters(
            found.log_weights, *normal, *self._split(found.log_symbols, 0.0)
        ), found.logs

    def background(self) -> tuple[Clusters, Tensor]:
        """One broad cluster of independent columns, in which anything may happen."""
        scores, width = factors.scores_of((self.whole + self.broad) / 2)[None], self.x.shape[1]
        log_symbols, (z, slopes) = self.symbols.shares.log()[:, None], self._mapped(scores)
        logs = slopes - (z.square() + math.log(2 * math.pi)).sum(1) / 2
        log_weights = (z.new_tensor(SPREADS) == 1).to(z).log()[:, None]
        normal = scores.permute(1, 2, 0), z.new_zeros(width, 1), torch.eye(width).to(z)[:, :, None]
        clusters = Clusters(
            log_weights, *normal, *self._split(log_symbols, _UNSEEN / len(self.w) ** 0.5)
        )
        return clusters, (logs + self.symbols.score(log_symbols))[0]

    def _factors(self, kind: _Kind, beliefs: Tensor, normals: Normals) -> Tensor:
        """Each cluster's scores at the knots, [K, N, G]."""
        widths = _WIDER * normals.covariances.diagonal(dim1=1, dim2=2).sqrt()[:, :, None]
        scores = (self.spaces[kind.is_plain] - normals.means[:, :, None]) / widths
        masses = factors.masses_of(torch.special.ndtr(scores), self.is_bounded)
        if kind.is_corrected:
            guess = masses.lerp(self.whole, _STRAY)
            return factors.scores_of(self.smoother(*self._counts(beliefs), guess, is_local=False))
        cut = factors.scores_of(masses.lerp(self.whole, 1e-9))
        return torch.where(self.is_bounded.any(0)[:, None], cut, scores)

    def _plain(self) -> Tensor:
        """The knots in standard deviations of the bulk, with far values brought near."""
        widths = self.layout.knots.diff().minimum(4 * self.layout.reach[:, None])
        places = torch.nn.functional.pad(widths.cumsum(1), [1, 0])
        z, shares = self._mapped(places[None])[0][0], self.w / self.w.sum()
        middle, span = z.median(1, keepdim=True).values, 4 * self.layout.reach[:, None]
        z = z.clamp(middle - span, middle + span)
        centres = z @ shares
        spreads = ((z - centres[:, None]).square() @ shares).sqrt().maximum(span[:, 0] / 4000)
        return (places - centres[:, None]) / spreads[:, None]

    def _mapped(self, scores: Tensor) -> tuple[Tensor, Tensor]:
        """By scores [K, N, G] at the knots: the rows' own [K, N, n], and log slopes [K, n]."""
        maps = splines.Splines(self.layout.knots, scores.permute(1, 2, 0), self.layout.reach)
        z, slopes = splines.forward(maps, self.x)
        return z.permute(2, 1, 0), slopes.sum(1).T.contiguous()

    def _counts(self, beliefs: Tensor) -> tuple[Tensor, Tensor]:
        """The sums of known values' weights in each cell, and of their squares, [K, N, cells]."""
        both = torch.cat([beliefs, beliefs.square()]).T.contiguous()
        sums = both.new_zeros(len(self.cells), knots.COUNT + 2, both.shape[1])
        for total, cells, missing in zip(sums, self.cells, self.rows.missing.T):
            total.index_add_(0, cells.masked_fill(missing, knots.COUNT + 1), both)
        counts, squares = sums[:, :-1].permute(2, 0, 1).chunk(2)
        return counts, squares

    def _split(self, logs: Tensor, unseen: float) -> tuple[Tensor, Tensor]:
        """`log_gaps` and `log_symbols`. A number with no gaps gets them at the rate `unseen`."""
        layout, count = self.layout, logs.shape[1]
        symbols, flags = logs.split([int(layout.levels.sum()), 2 * len(layout.flagged)])
        gaps = logs.new_tensor([1 - unseen, unseen]).log()[:, None, None]
        gaps = gaps.repeat(1, len(layout.numbers), count)
        gaps[:, layout.flagged] = flags.view(-1, 2, count).transpose(0, 1)
        return gaps, symbols


@torch.no_grad()
def fit_mixture(
    data: Observations, bounds: Tensor, dim: int, generator: torch.Generator
) -> tuple[ColumnGrid, Clusters]:
    """`bounds` is [2, F], and `dim` is that of the factors' transforms."""
    rows, layout = _laid_out(data, bounds, generator)
    smoother = factors.Smoother(dim, int(torch.randint(1 << 62, (), generator=generator)))
    is_held = torch.randperm(len(rows), generator=generator) % _HELD == _HELD - 1
    trial = _Problem(rows, rows.weights * ~is_held, layout, smoother)
    broad = trial.background()[1][is_held]
    tried = _tried(trial, is_held, broad, generator)
    each = torch.stack([*(one.logs for one in tried), broad])
    *weights, share = _stacked(each, rows.weights[is_held]).tolist()

    problem = _Problem(rows, rows.weights, layout, smoother)
    parts = [(max(share, 0.5 / len(rows)), problem.background()[0])]
    chosen = [pair for pair in zip(tried, weights) if pair[1] >= min(_LEAST_WEIGHT, max(weights))]
    for (kind, beliefs, _), weight in progress(chosen, "fit"):
        found = [problem.clustered(kind.is_plain, beliefs, _MORE_STEPS)]
        for _ in range(round(weight * _CLUSTERINGS) - 1 if kind.size > 1 else 0):
            seeds = problem.seeded(kind.is_plain, kind.size, generator)
            found.append(problem.clustered(kind.is_plain, seeds))
        parts += [(weight / len(found), problem.finished(kind, *one)[0]) for one in found]
    total = sum(weight for weight, _ in parts)
    weighed = (c._replace(log_weights=c.log_weights + math.log(w / total)) for w, c in parts)
    clusters = Clusters(*(torch.cat(field, -1) for field in zip(*weighed)))
    return layout, edges.levelled(layout, clusters, rows)


def _laid_out(
    data: Observations, bounds: Tensor, generator: torch.Generator
) -> tuple[DensityRows, ColumnGrid]:
    numbers = torch.tensor([f.start for f in data.fields if not f.levels], dtype=torch.int64)
    symbols = torch.tensor([f.start for f in data.fields if f.levels], dtype=torch.int64)
    levels = torch.tensor([f.levels for f in data.fields if f.levels], dtype=torch.int64)
    ends = bounds[:, numbers]
    rows, origins = preparing.prepared(data, numbers, symbols, ends, generator)
    grid, reach = origins.new_zeros(len(numbers), knots.COUNT), torch.zeros_like(origins)
    for j, (low, high) in enumerate((ends - origins).T.tolist()):
        known = ~rows.missing[:, j] | rows.missing[:, j].all()
        grid[j], span = knots.axis(rows.numbers[known, j], rows.weights[known], low, high)
        reach[j] = span / 4
    flagged = rows.missing.any(0).nonzero()[:, 0]
    return rows, ColumnGrid(numbers, flagged, symbols, levels, origins, grid, reach, ends)


def _tried(
    trial: _Problem, is_held: Tensor, broad: Tensor, generator: torch.Generator
) -> list[_Tried]:
    """The clusters double until that has twice gained nothing. `broad` is the background's score
    of the held-out rows, which limits what an outlier can cost."""
    rows, width, tried = trial.rows, trial.x.shape[1], []
    columns = width + _A_CATEGORY * trial.symbols.places.shape[1]
    most = min(len(rows) / (width + _ROWS_A_CLUSTER), _A_COLUMN * columns, len(rows) ** 0.5)
    shares = rows.weights[is_held] / rows.weights[is_held].sum()
    for is_plain in (True, False) if width else (True,):
        best, misses = -math.inf, 0
        for count in progress([count for count in _COUNTS if count <= max(most, 1)], "tune"):
            beliefs, normals = trial.clustered(is_plain, trial.seeded(is_plain, count, generator))
            before = best
            for is_corrected in (False, True) if width else (False,):
                kind = _Kind(is_plain, is_corrected, count)
                logs = trial.finished(kind, beliefs, normals)[1][is_held]
                tried.append(_Tried(kind, beliefs, logs))
                best = max(best, float(shares @ logs.logaddexp(broad - math.log(len(rows)))))
            misses = 0 if best > before + _LEAST_GAIN else misses + 1
            if misses == 2:
                break
    return tried


def _stacked(logs: Tensor, w: Tensor) -> Tensor:
    """The weights of the likeliest mixture of densities, by EM that stops short of overfitting."""
    parts, weights = (logs - logs.amax(0)).exp(), logs.new_full((len(logs),), 1 / len(logs))
    for _ in range(_STACKING_STEPS if len(w) else 0):
        weights = weights * (parts @ (w / (weights @ parts))) / w.sum()
    return weights
