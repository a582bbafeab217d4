"""A self-tuning density over the columns of a table."""

import torch
from torch import Tensor, nn

from hdtorch.distributions.density import Density
from hdtorch.encoders.base import Encoder
from hdtorch.encoders.interval import IntervalEncoder
from hdtorch.encoders.product import ProductEncoder
from hdtorch.encoders.symbol import SymbolEncoder
from hdtorch.tables.observations import Observations
from hdtorch.tuning.bandwidths import Bounds, bandwidths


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
    scales, background = bandwidths(data, rows, counts, ends, dim, generator)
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
