"""The network of an older `HDDensity`: one transform of all the columns."""

from typing import TYPE_CHECKING

import torch
from torch import Tensor, nn

from hdtorch.models.distributions.density import Density


class TableDensity(nn.Module):
    """The density of rows in which NaN marks a missing number.

    A missing number sits at its column's median under a flag of its own, and its kernel's peak
    is divided out. So such a row scores p(the rest, this one missing).
    """

    # Instances are only ever unpickled, so there is no constructor.
    if TYPE_CHECKING:  # TorchScript refuses an annotation on a submodule.
        density: Density
    fills: Tensor  # Each column's median.
    flagged: Tensor  # The columns that have a flag.
    log_peaks: Tensor

    def forward(self, x: Tensor) -> Tensor:
        return self.log_prob(x).exp()

    @torch.jit.export
    def log_prob(self, x: Tensor) -> Tensor:
        values = x.to(self.fills.dtype)
        flags = values.index_select(1, self.flagged).isnan().to(values.dtype)
        rows = torch.cat([torch.where(values.isnan(), self.fills, values), flags], 1)
        return self.density.log_prob(rows) - (x.isnan() * self.log_peaks).sum(1)

    def sample(self, n: int, generator: torch.Generator) -> Tensor:
        rows = self.density.sample(n, generator=generator).double()
        x, flags = rows.split([len(self.fills), len(self.flagged)], 1)
        x[:, self.flagged] = x[:, self.flagged].masked_fill(flags > 0, torch.nan)
        return x
