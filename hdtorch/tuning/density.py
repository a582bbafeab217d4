"""A self-tuning density over the columns of a table."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor, nn

from hdtorch.distributions import support
from hdtorch.distributions.density import Density
from hdtorch.encoders.base import Encoder
from hdtorch.encoders.interval import IntervalEncoder
from hdtorch.encoders.product import ProductEncoder
from hdtorch.encoders.symbol import SymbolEncoder
from hdtorch.measure.domain import Box, Side
from hdtorch.tables.observations import Observations
from hdtorch.tables.repeats import FEW
from hdtorch.tables.rounding import is_constant

Bounds = Sequence[tuple[float, float]]
_BACKGROUNDS = (0.001, 0.003, 0.01, 0.03, 0.1, 0.3, 0.9)


class TableDensity(nn.Module):
    """The density of rows in which NaN marks a missing number.

    A missing number sits at its column's median under a flag of its own, and its kernel's peak
    is divided out. So such a row scores p(the rest, this one missing).
    """

    fills: Tensor
    flagged: Tensor
    log_peaks: Tensor

    def __init__(self, density: Density, fills: Tensor, flagged: Tensor, log_peaks: Tensor) -> None:
        super().__init__()
        self.density = density
        for name, value in (("fills", fills), ("flagged", flagged), ("log_peaks", log_peaks)):
            self.register_buffer(name, value)

    def forward(self, x: Tensor) -> Tensor:
        return self.log_prob(x).exp()

    @torch.jit.export
    def log_prob(self, x: Tensor) -> Tensor:
        rows = _filled(x.to(self.fills.dtype), self.fills, self.flagged)
        return self.density.log_prob(rows) - (x.isnan() * self.log_peaks).sum(1)

    def sample(self, n: int, generator: torch.Generator) -> Tensor:
        rows = self.density.sample(n, generator=generator).double()
        x, flags = rows.split([len(self.fills), len(self.flagged)], 1)
        x[:, self.flagged] = x[:, self.flagged].masked_fill(flags > 0, torch.nan)
        return x


def _filled(x: Tensor, fills: Tensor, flagged: Tensor) -> Tensor:
    flags = x.index_select(1, flagged).isnan().to(x.dtype)
    return torch.cat([torch.where(x.isnan(), fills, x), flags], 1)


@torch.no_grad()
def density(
    data: Observations, bounds: Bounds, dim: int, generator: torch.Generator
) -> TableDensity:
    """Picks the length scales, and fits."""
    x, w = data.x, data.weights
    levels = [field.levels for field in sorted(data.fields, key=lambda field: field.start)]
    lows, highs = x.new_tensor(bounds).T
    fills = x.nanmedian(0).values.nan_to_num().clamp(lows, highs)
    flagged = x.isnan().any(0).nonzero()[:, 0]
    rows, counts = _filled(x, fills, flagged), [*levels, *[2] * len(flagged)]
    ends = [*bounds, *[(0.0, 1.0)] * len(flagged)]
    scales, background = _bandwidths(data, rows, counts, ends, dim, generator)
    seed = int(torch.randint(1 << 62, (), generator=generator))
    # A column's seed goes by what it holds, so that it does not matter where it stands.
    turns = torch.tensor([field.start for field in data.fields]).argsort()
    seeds = (seed + torch.cat([turns, len(turns) + turns[flagged]])).tolist()
    parts: list[Encoder] = [
        SymbolEncoder(count, dim, seed=own)
        if count
        else IntervalEncoder(*end, scale, dim, seed=own)
        for own, count, end, scale in zip(seeds, counts, ends, scales)
    ]
    model = Density(ProductEncoder(parts).double(), background=background).fit(rows, w)
    peaks = torch.stack([part.squared_norm(fill) for part, fill in zip(parts, fills)])
    return TableDensity(model, fills, flagged, peaks.log()).eval()


def _spread_and_floor(column: Tensor, repeats: Tensor) -> tuple[float, float]:
    """A robust spread, and the least length scale that the steps between the values allow."""
    known = ~column.isnan()
    values = column[known].sort().values
    if is_constant(values.numpy()):
        size = 1e-3 * max(float(values[:1].abs().sum()), 1.0)
        return size, 2 * size
    distinct = values.unique_consecutive()
    quartiles = [
        float(v[3 * (len(v) - 1) // 4] - v[len(v) // 4]) / 1.35 for v in (values, distinct)
    ]
    gaps = distinct.diff()
    spread = min(float(values.std()), next(filter(None, quartiles), float(gaps.min())))
    if len(distinct) <= FEW and repeats[known].sum() >= 4 * len(distinct):
        # One step reaches no neighbour, so each level keeps its share.
        return spread, float(gaps.min())
    steps = gaps / gaps.min()
    return spread, 2 * float(gaps.min()) if (steps - steps.round()).abs().max() < 0.01 else 0.0


def _bandwidths(
    data: Observations,
    rows: Tensor,
    counts: Sequence[int],
    ends: Bounds,
    dim: int,
    generator: torch.Generator,
) -> tuple[list[float], float]:
    """Length scales and a background share, by the leave-one-out likelihood of the kernel estimate
    as it will be: renormalised at bounds, and faded where the encoding's noise would drown it."""
    x, w, numeric = data.x, data.weights, [f.start for f in data.fields if not f.levels]
    measured = {j: _spread_and_floor(x[:, j], data.repeats) for j in numeric}
    order = torch.randperm(len(rows), generator=generator)
    known, weights = rows[order[:3000]], w[order[:3000]]
    held, shares = known[:400], weights[:400] / weights[:400].sum()
    missing = x[order[:400]].isnan()
    own = weights[:400] * (1 - 1 / data.repeats[order[:400]])
    # However many the categories, copies of a row with no number are the evidence for its mass.
    own = own.maximum((weights[:400] - w.min()) * missing[:, numeric].all(1))
    others = weights.repeat(len(held), 1)
    others.diagonal().copy_(own)
    others = (others / others.sum(1, keepdim=True).clamp(min=1e-300)).float()
    spread = torch.ones_like(shares)
    for j, count in enumerate(counts):
        if count:
            others, spread = others * (held[:, j, None] == known[:, j]), spread / count

    def scales_at(factors: dict[int, float]) -> dict[int, float]:
        return {j: max(measured[j][0] * factors[j], measured[j][1]) for j in numeric}

    def score(factors: dict[int, float]) -> tuple[float, float]:
        kernel, peak, flat = others, torch.ones_like(shares), spread
        for j, scale in scales_at(factors).items():
            u, (low, high) = (known[:, j] - known[:, j].median()) / scale, ends[j]
            kernel = (
                kernel * (u[: len(held), None].float() - u.float()).abs_().neg_().add_(1).relu_()
            )
            gaps = (held[:, j, None] - held.new_tensor([low, high])).abs() / scale
            lost = (1 - gaps).relu().square().sum(1) / 2
            peak = peak / (scale * (1 - lost).clamp(min=min(1.0, (high - low) / scale) / 2))
            line, column = Box([Side(low, high, scale)]), known[:, j : j + 1]
            edges = support.around(column, torch.stack(column.aminmax(dim=0)), line)
            cauchy = support.tails(held[:, j : j + 1], edges, *held.new_tensor([low, high]))[:, 0]
            flat = flat * (cauchy if math.isinf(high - low) else 1 / (high - low))
        p = kernel.sum(1) * peak
        noise = ((shares @ (p + peak / len(rows))) * peak / dim).sqrt()
        p = p * ((p / noise - 1) / 2).clamp(0, 1)
        for j, scale in scales_at(factors).items():  # A missing number's peak is divided out.
            p, flat = (torch.where(missing[:, j], value * scale, value) for value in (p, flat))
        return max(
            (float(shares @ ((1 - b) * p + b * flat + 1e-300).log()), b) for b in _BACKGROUNDS
        )

    grid = [2.0 ** (e / 2) for e in range(-14, 7)]
    common = max((score(dict.fromkeys(numeric, factor)), factor) for factor in grid)[1]
    factors = dict.fromkeys(numeric, common)
    for j in numeric if 1 < len(numeric) <= 8 else ():
        factors = max(({**factors, j: common * 2 ** (e / 2)} for e in range(-4, 5)), key=score)
    # More rows than were scored allow less smoothing.
    shrink = (len(known) / len(rows)) ** (1 / (4 + len(numeric))) if len(numeric) <= 2 else 1.0
    scales = scales_at({j: factor * shrink for j, factor in factors.items()})
    return [scales.get(j, 1.0) for j in range(len(counts))], score(factors)[1]
