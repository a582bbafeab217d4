"""The network of an older `HDDensity`: one transform of all the columns."""

import torch
from torch import Tensor, nn

from hdtorch.models.distributions.density import Density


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
