"""From observations to the rows that clusters are fitted on: continuous, complete, and not many."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from hdtorch.auto.observations import Observations
from hdtorch.auto.repeats import FEW
from hdtorch.auto.rounding import is_constant

_MOST_CELLS, _LEAST_ROWS, _MOST_ROWS = 2e5, 3000, 20_000  # Of the sample that is fitted.
_POINT = 1e-3  # The width of a value that recurs in a continuous column, in the column's spread.
_CHANCE = 30  # Rows recur by chance if there are at most so many possible ones for each.
_SWEEPS = 3  # Of the imputation.


@dataclass
class DensityRows:
    """The columns stand in an order that their content gives."""

    numbers: Tensor  # Less their origins, [n, N]. A missing one has a drawn value.
    missing: Tensor  # [n, N]
    codes: Tensor  # [n, C]
    weights: Tensor  # Of mean 1.

    def __len__(self) -> int:
        return len(self.weights)

    def __getitem__(self, rows: Tensor) -> "DensityRows":
        return replace(self, **{name: value[rows] for name, value in vars(self).items()})


def prepared(
    data: Observations, numbers: Tensor, symbols: Tensor, bounds: Tensor, generator: torch.Generator
) -> tuple[DensityRows, Tensor]:
    """A row for each observation, and the origin of each number."""
    values, codes = data.x[:, numbers], data.x[:, symbols].long()
    if ((values < bounds[0]) | (values > bounds[1])).any():
        raise ValueError("X holds a value outside the bounds, where the density is 0")
    steps = [_step(column, data.repeats) for column in values.T]
    repeats = _repeats(data, has_continuous=not all(steps))
    most = int(min(max(_MOST_CELLS / data.x.shape[1], _LEAST_ROWS), _MOST_ROWS))
    if repeats.sum() <= most:
        drawn = torch.arange(len(data)).repeat_interleave(repeats.long())
        weights = (data.weights / repeats)[drawn]
    else:  # Systematically, so that every row comes about as often as its weight says.
        order = torch.randperm(len(data), generator=generator)
        ends = data.weights[order].cumsum(0)
        marks = (torch.arange(most).to(ends) + 0.5) / most * ends[-1]
        drawn, weights = order[torch.searchsorted(ends, marks)], ends.new_ones(most)
        if (repeats == 1).all():  # Copies stay one observation.
            drawn, weights = drawn.unique(return_counts=True)
    origins, values = values.nanmedian(0).values.nan_to_num().clamp(*bounds), values[drawn]
    for j, (step, ends) in enumerate(zip(steps, (bounds - origins).T)):
        values[:, j] = _spread(values[:, j], float(origins[j]), step, ends, generator)
    weights = weights.double() / weights.double().mean()
    return DensityRows(_imputed(values, generator), values.isnan(), codes[drawn], weights), origins


def _step(column: Tensor, repeats: Tensor) -> float:
    """That the values were rounded to; 0 if they were not."""
    known = ~column.isnan()
    distinct = column[known].unique()
    if is_constant(distinct.numpy()):
        return 2 * _POINT * max(float(distinct[:1].abs().sum()), 1.0)
    gaps = distinct.diff()
    step = float(gaps.min())
    are_levels = len(distinct) <= FEW and repeats[known].sum() >= 4 * len(distinct)
    return step if are_levels or (gaps / step - (gaps / step).round()).abs().max() < 0.01 else 0.0


def _repeats(data: Observations, has_continuous: bool) -> Tensor:
    """How many observations each row is. Where few rows are possible, copies count too."""
    repeats = data.repeats.round().clamp(min=1)
    if has_continuous:
        return repeats
    counts = (data.weights / data.weights.kthvalue(len(data) // 10 + 1).values).round().clamp(min=1)
    shares = counts / counts.sum()
    places = (column.nan_to_num(math.inf).unique(return_inverse=True)[1] for column in data.x.T)
    possible = math.prod(1 / float(p.bincount(shares).square().sum()) for p in places)
    return repeats.maximum(counts) if possible <= _CHANCE * counts.sum() else repeats


def _spread(
    column: Tensor, origin: float, step: float, ends: Tensor, generator: torch.Generator
) -> Tensor:
    """Spreads each value over its step, or if it recurs over a narrow one, and takes the origin."""
    column = column - origin
    widths = torch.full_like(column, step)
    distinct, places, counts = column.nan_to_num(math.inf).unique(
        return_inverse=True, return_counts=True
    )
    if not step:
        distinct = distinct[distinct.isfinite()]
        spread = distinct[3 * len(distinct) // 4] - distinct[len(distinct) // 4]
        widths = _POINT * spread * (counts[places] > 1)
    low, high = (column - widths / 2).maximum(ends[0]), (column + widths / 2).minimum(ends[1])
    return low + _turns(places, counts, generator) * (high - low)


def _turns(places: Tensor, counts: Tensor, generator: torch.Generator) -> Tensor:
    """A share for each row. The rows of one value part 0 to 1 evenly, in a random order."""
    draws = torch.rand(2, len(places), generator=generator, dtype=torch.float64)
    ranks = (places + draws[0]).argsort().argsort() - (counts.cumsum(0) - counts)[places]
    return (ranks + draws[1]) / counts[places]


def _imputed(values: Tensor, generator: torch.Generator) -> Tensor:
    """Draws each missing number from those known, by a regression on the others' normal scores."""
    missing = values.isnan()
    if not missing.any():
        return values
    counts = (~missing).sum(0)
    ranks = values.argsort(0).argsort(0)  # NaN comes last.
    scores = torch.special.ndtri((ranks + 0.5).double() / counts).masked_fill(missing, 0.0)
    gappy = missing.any(0).nonzero()[:, 0].tolist()
    for j in gappy * _SWEEPS:
        others, known = scores.index_fill(1, torch.tensor(j), 1.0), ~missing[:, j]
        a, b = others[known], scores[known, j]
        slopes = torch.linalg.solve(a.T @ a + torch.eye(a.shape[1]), a.T @ b)
        noise = (b - a @ slopes).square().sum().add(1).div(max(len(b) - a.shape[1], 1)).sqrt()
        draws = torch.randn(len(scores), generator=generator) * noise.clamp(max=1)
        scores[:, j] = torch.where(known, scores[:, j], others @ slopes + draws)
    places = (torch.special.ndtr(scores) * counts).long().minimum(counts - 1).clamp(min=0)
    return torch.where(missing, values.sort(0).values.gather(0, places).nan_to_num(), values)
