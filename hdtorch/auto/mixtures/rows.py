"""Prepares the rows that clusters are fitted on: a sample, with no rounding and no gaps."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from hdtorch._core.limits import require_memory
from hdtorch.auto.mixtures import knots
from hdtorch.auto.mixtures.joint import ColumnGrid
from hdtorch.auto.observations import Observations
from hdtorch.auto.repeats import FEW
from hdtorch.auto.rounding import is_constant

# These are judgements. The first three size the sample, and so bound the time of a fit.
_MOST_CELLS, _LEAST_ROWS, _MOST_ROWS = 2e5, 3000, 20_000
_SPIKE_WIDTH = 1e-3  # Of a value that recurs in a continuous column, in interquartile ranges.
_POSSIBLE_ROWS = 30  # Rows recur by chance if at most this many are possible for each one seen.
_IMPUTATION_SWEEPS = 3
# For trimming: the rows that each is compared with, and what is added to the variance of each
# principal axis of the standardised columns.
_NEIGHBOURS, _LEAST_VARIANCE = 4096, 1e-3


class DensityRows(NamedTuple):
    """The columns are in an order that follows from their content."""

    numbers: Tensor  # Minus their origins, [n, N]. A missing one has a drawn value.
    missing: Tensor  # [n, N]
    codes: Tensor  # [n, C]
    weights: Tensor  # Of mean 1.


def prepare(
    data: Observations, bounds: Tensor, generator: torch.Generator
) -> tuple[DensityRows, ColumnGrid]:
    """The rows to fit, and the knots for their columns. `bounds` is [2, F]."""
    numbers = torch.tensor([f.start for f in data.fields if not f.levels], dtype=torch.int64)
    symbols = torch.tensor([f.start for f in data.fields if f.levels], dtype=torch.int64)
    levels = torch.tensor([f.levels for f in data.fields if f.levels], dtype=torch.int64)
    # At least two clusters, each with a covariance, its Cholesky factor and its inverse.
    require_memory(8.0 * 6 * len(numbers) ** 2, f"a density of {len(numbers)} numeric columns")
    values, bounds = data.x[:, numbers], bounds[:, numbers]
    if ((values < bounds[0]) | (values > bounds[1])).any():
        raise ValueError("X holds a value outside the bounds, where the density is 0")
    steps = [_rounding_step(column, data.repeats) for column in values.T]
    drawn, weights = _subsample(data, _repeats(data, has_continuous=not all(steps)), generator)
    weights = weights.double() / weights.double().mean()
    origins = values.nanmedian(0).values.nan_to_num().clamp(*bounds)
    values, ends = values[drawn] - origins, (bounds - origins).T
    for j, step in enumerate(steps):
        values[:, j] = _dequantize(values[:, j], step, ends[j], generator)
    missing, values = values.isnan(), _impute(values, generator)
    positions, reach = origins.new_zeros(len(numbers), knots.COUNT), torch.zeros_like(origins)
    for j, (low, high) in enumerate(ends.tolist()):
        known = ~missing[:, j] | missing[:, j].all()
        positions[j], span = knots.place_knots(values[known, j], weights[known], low, high)
        reach[j] = span / 4
    flagged = missing.any(0).nonzero()[:, 0]
    grid = ColumnGrid(numbers, flagged, symbols, levels, origins, positions, reach, bounds)
    return DensityRows(values, missing, data.x[:, symbols][drawn].long(), weights), grid


def trimmed(data: Observations, share: float, generator: torch.Generator) -> Observations:
    """Without that share of the rows whose numbers are the most isolated.

    A row is judged by the distance within which that same share of the rows lies. So a smaller
    clump of outliers is isolated, however tight it is.
    """
    if share * len(data) < 1:
        return data
    x = data.x[:, [field.start for field in data.fields if not field.levels]]
    x = (x - x.nanmedian(0).values).nan_to_num()
    if not x.any():
        return data
    x = x / x.abs().amax(0).clamp(min=1e-300)
    x = x / x.std(0).clamp(min=1e-300)
    variances, axes = torch.linalg.eigh(x.T.cov().view(x.shape[1], -1))
    x = (x @ axes / (variances + _LEAST_VARIANCE).sqrt()).float()
    others = x[data.weights.multinomial(_NEIGHBOURS, True, generator=generator)]
    rank = math.ceil(share * _NEIGHBOURS)
    distances = torch.cat(
        [torch.cdist(some, others).kthvalue(rank).values for some in x.split(1024)]
    )
    order = distances.argsort(descending=True, stable=True)
    return data[order[data.shares[order].cumsum(0) > share].sort().values]


def _subsample(
    data: Observations, repeats: Tensor, generator: torch.Generator
) -> tuple[Tensor, Tensor]:
    """The index and the weight of each observation, or of a sample if there are too many."""
    most = int(min(max(_MOST_CELLS / data.x.shape[1], _LEAST_ROWS), _MOST_ROWS))
    if repeats.sum() <= most:
        drawn = torch.arange(len(data)).repeat_interleave(repeats.long())
        return drawn, (data.weights / repeats)[drawn]
    # Systematic sampling, so that every row comes about as often as its weight says.
    order = torch.randperm(len(data), generator=generator)
    ends = data.weights[order].cumsum(0)
    drawn = order[torch.searchsorted(ends, (torch.arange(most).to(ends) + 0.5) / most * ends[-1])]
    if (repeats == 1).all():  # Copies stay one observation.
        return drawn.unique(return_counts=True)
    return drawn, ends.new_ones(most)


def _rounding_step(column: Tensor, repeats: Tensor) -> float:
    """The step that the values were rounded to; 0 if they were not."""
    known = ~column.isnan()
    distinct = column[known].unique()
    if is_constant(distinct.numpy()):
        return 2 * _SPIKE_WIDTH * max(float(distinct[:1].abs().sum()), 1.0)
    gaps = distinct.diff()
    step = float(gaps.min())
    are_levels = len(distinct) <= FEW and repeats[known].sum() >= 4 * len(distinct)
    return step if are_levels or (gaps / step - (gaps / step).round()).abs().max() < 0.01 else 0.0


def _repeats(data: Observations, has_continuous: bool) -> Tensor:
    """How many observations each row stands for. Where few rows are possible, copies count too."""
    repeats = data.repeats.round().clamp(min=1)
    if has_continuous:
        return repeats
    counts = (data.weights / data.weights.kthvalue(len(data) // 10 + 1).values).round().clamp(min=1)
    shares = counts / counts.sum()
    ranks = (column.nan_to_num(math.inf).unique(return_inverse=True)[1] for column in data.x.T)
    possible = math.prod(1 / float(rank.bincount(shares).square().sum()) for rank in ranks)
    return repeats.maximum(counts) if possible <= _POSSIBLE_ROWS * counts.sum() else repeats


def _dequantize(column: Tensor, step: float, bounds: Tensor, generator: torch.Generator) -> Tensor:
    """Spreads the rows of each value evenly over its rounding step, in a random order.

    In a column that was not rounded, a value that recurs becomes a narrow spike.
    """
    widths, filled = torch.full_like(column, step), column.nan_to_num(math.inf)
    distinct, index, counts = filled.unique(return_inverse=True, return_counts=True)
    if not step:
        distinct = distinct[distinct.isfinite()]
        interquartile = distinct[3 * len(distinct) // 4] - distinct[len(distinct) // 4]
        widths = _SPIKE_WIDTH * interquartile * (counts[index] > 1)
    low, high = (column - widths / 2).maximum(bounds[0]), (column + widths / 2).minimum(bounds[1])
    shuffle, jitter = torch.rand(2, len(column), generator=generator, dtype=torch.float64)
    ranks = (index + shuffle).argsort().argsort() - (counts.cumsum(0) - counts)[index]
    return low + (ranks + jitter) / counts[index] * (high - low)


def _impute(values: Tensor, generator: torch.Generator) -> Tensor:
    """Draws each missing number from its column, by a regression on the others' normal scores."""
    missing = values.isnan()
    if not missing.any():
        return values
    counts = (~missing).sum(0)
    ranks = values.argsort(0).argsort(0)  # NaN comes last.
    scores = torch.special.ndtri((ranks + 0.5).double() / counts).masked_fill(missing, 0.0)
    for j in missing.any(0).nonzero()[:, 0].tolist() * _IMPUTATION_SWEEPS:
        others, known = scores.index_fill(1, torch.tensor(j), 1.0), ~missing[:, j]
        a, b = others[known], scores[known, j]
        slopes = torch.linalg.solve(a.T @ a + torch.eye(a.shape[1]), a.T @ b)
        noise = (b - a @ slopes).square().sum().add(1).div(max(len(b) - a.shape[1], 1)).sqrt()
        draws = torch.randn(len(scores), generator=generator) * noise.clamp(max=1)
        scores[:, j] = torch.where(known, scores[:, j], others @ slopes + draws)
    ranks = (torch.special.ndtr(scores) * counts).long().minimum(counts - 1).clamp(min=0)
    return torch.where(missing, values.sort(0).values.gather(0, ranks).nan_to_num(), values)
