"""A density's length scales and its share of background, by leave-one-out likelihood."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from hdtorch.distributions import support
from hdtorch.measure.domain import Box, Side
from hdtorch.tables.observations import Observations
from hdtorch.tables.repeats import FEW
from hdtorch.tables.rounding import is_constant

Bounds = Sequence[tuple[float, float]]
_KNOWN, _HELD = 3000, 400  # The rows of the estimate, and those of them that are left out in turn.
_BACKGROUNDS = (0.001, 0.003, 0.01, 0.03, 0.1, 0.3, 0.9)
_COMMON_FACTORS = [2.0 ** (e / 2) for e in range(-14, 7)]  # On every column's spread.
_OWN_FACTORS = [2.0 ** (e / 2) for e in range(-4, 5)]  # On the common one, for each column.
_MOST_OWN = 8  # Columns that get a factor of their own.
_QUARTILES_APART = 1.35  # In standard deviations of a normal distribution.


class _Column(NamedTuple):
    spread: float  # A robust one.
    floor: float  # The least length scale that the steps between its values allow.


class _Score(NamedTuple):
    log_likelihood: float
    background: float


def _measured(column: Tensor, repeats: Tensor) -> _Column:
    known = ~column.isnan()
    values = column[known].sort().values
    if is_constant(values.numpy()):
        size = 1e-3 * max(float(values[:1].abs().sum()), 1.0)
        return _Column(size, 2 * size)
    distinct = values.unique_consecutive()
    ranges = (float(v[3 * (len(v) - 1) // 4] - v[len(v) // 4]) for v in (values, distinct))
    gaps = distinct.diff()
    step = float(gaps.min())
    spread = min(float(values.std()), next((r / _QUARTILES_APART for r in ranges if r), step))
    if len(distinct) <= FEW and repeats[known].sum() >= 4 * len(distinct):
        return _Column(
            spread, step
        )  # One step reaches no neighbour, so each level keeps its share.
    is_rounded = (gaps / step - (gaps / step).round()).abs().max() < 0.01
    return _Column(spread, 2 * step if is_rounded else 0.0)


class _Trial:
    """Scores the kernel estimate as it will be: renormalised at bounds, and faded where the
    encoding's noise would drown it."""

    def __init__(
        self,
        data: Observations,
        rows: Tensor,
        counts: Sequence[int],
        ends: Bounds,
        dim: int,
        generator: torch.Generator,
    ) -> None:
        order = torch.randperm(len(rows), generator=generator)
        known, held = order[:_KNOWN], order[:_HELD]
        self.known, self.held, self.missing = rows[known], rows[held], data.x[held].isnan()
        self.count, self.ends, self.dim = len(rows), ends, dim
        w, numeric = data.weights[held], [f.start for f in data.fields if not f.levels]
        self.shares = w / w.sum()
        own = w * (1 - 1 / data.repeats[held])
        # However many the categories, copies of a row with no number are the evidence for its mass.
        own = own.maximum((w - data.weights.min()) * self.missing[:, numeric].all(1))
        others = data.weights[known].repeat(len(held), 1)
        others.diagonal().copy_(own)
        # The kernel and the background of the symbol columns, which have nothing to choose.
        self.kernel = (others / others.sum(1, keepdim=True).clamp(min=1e-300)).float()
        self.flat = torch.ones_like(self.shares)
        for j, count in enumerate(counts):
            if count:
                self.kernel = self.kernel * (self.held[:, j, None] == self.known[:, j])
                self.flat = self.flat / count

    def score(self, scales: dict[int, float]) -> _Score:
        """With the best share of background, for these length scales of the numeric columns."""
        kernel, peak, flat = self.kernel, torch.ones_like(self.shares), self.flat
        for j, scale in scales.items():
            side = Side(*self.ends[j], scale)
            kernel, peak = kernel * self._triangles(j, scale), peak / self._width(j, side)
            flat = flat * self._background(j, side)
        p = kernel.sum(1) * peak
        noise = ((self.shares @ (p + peak / self.count)) * peak / self.dim).sqrt()
        p = p * ((p / noise - 1) / 2).clamp(0, 1)
        for j, scale in scales.items():  # A missing number's peak is divided out.
            p, flat = (torch.where(self.missing[:, j], v * scale, v) for v in (p, flat))
        mixed = ((((1 - b) * p + b * flat + 1e-300).log(), b) for b in _BACKGROUNDS)
        return max(_Score(float(self.shares @ logs), b) for logs, b in mixed)

    def _triangles(self, j: int, scale: float) -> Tensor:
        u = ((self.known[:, j] - self.known[:, j].median()) / scale).float()
        return (u[: len(self.held), None] - u).abs_().neg_().add_(1).relu_()

    def _width(self, j: int, side: Side) -> Tensor:
        """The area under each held row's triangle, within the bounds."""
        gaps = (self.held[:, j, None] - self.held.new_tensor(self.ends[j])).abs() / side.scale
        lost = (1 - gaps).relu().square().sum(1) / 2
        return side.scale * (1 - lost).clamp(min=min(1.0, side.length / side.scale) / 2)

    def _background(self, j: int, side: Side) -> Tensor | float:
        if math.isfinite(side.length):
            return 1 / side.length
        column = self.known[:, j : j + 1]
        edges = support.around(column, torch.stack(column.aminmax(dim=0)), Box([side]))
        low, high = self.held.new_tensor(self.ends[j])
        return support.tails(self.held[:, j : j + 1], edges, low, high)[:, 0]


def bandwidths(
    data: Observations,
    rows: Tensor,
    counts: Sequence[int],
    ends: Bounds,
    dim: int,
    generator: torch.Generator,
) -> tuple[list[float], float]:
    """A length scale for each column, and the share of background.

    Args:
        data: With NaN for missing numbers.
        rows: The same with those filled in, and flagged in further columns.
        counts: The symbols of each column of `rows`, or 0 for numbers.
        ends: Its bounds.
        dim: D.
        generator: Draws the rows that are scored.
    """
    numeric = [field.start for field in data.fields if not field.levels]
    columns = {j: _measured(data.x[:, j], data.repeats) for j in numeric}
    trial = _Trial(data, rows, counts, ends, dim, generator)

    def scales_at(factors: dict[int, float]) -> dict[int, float]:
        return {j: max(c.spread * factors[j], c.floor) for j, c in columns.items()}

    def score(factors: dict[int, float]) -> _Score:
        return trial.score(scales_at(factors))

    _, common = max((score(dict.fromkeys(numeric, f)), f) for f in _COMMON_FACTORS)
    factors = dict.fromkeys(numeric, common)
    for j in numeric if 1 < len(numeric) <= _MOST_OWN else ():
        factors = max(({**factors, j: common * f} for f in _OWN_FACTORS), key=score)
    # More rows than were scored allow less smoothing, at Scott's rate.
    shrink = (len(trial.known) / len(rows)) ** (1 / (4 + len(numeric))) if len(numeric) <= 2 else 1
    scales = scales_at({j: factor * shrink for j, factor in factors.items()})
    return [scales.get(j, 1.0) for j in range(len(counts))], score(factors).background
