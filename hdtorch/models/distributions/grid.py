import torch
from torch import Tensor
from torch.distributions import Distribution, constraints

from hdtorch._core.inputs import as_tensor


class GridDistribution(Distribution):
    """A batch of distributions on the line, each uniform within the cells of one even grid.

    Args:
        masses: Of each cell, [..., G], summing to 1.
        low: The lower edge of the first cell.
        high: The upper edge of the last.
        dtype: Of the results.
    """

    arg_constraints = {}
    support = constraints.real
    has_rsample = True

    def __init__(self, masses: Tensor, low: Tensor, high: Tensor, dtype: torch.dtype) -> None:
        super().__init__(masses.shape[:-1], validate_args=False)
        self._masses, self._low, self._dtype = masses.double(), low, dtype
        self._cells = masses.shape[-1]
        self._step = (high - low) / self._cells
        offsets = (torch.arange(self._cells, device=masses.device) + 0.5).double()
        self._centres = low + self._step * offsets
        self._below = self._masses.cumsum(-1) - self._masses

    @property
    def mean(self) -> Tensor:
        return (self._masses @ self._centres).to(self._dtype)

    @property
    def mode(self) -> Tensor:
        return self._centres[self._masses.argmax(-1)].to(self._dtype)

    @property
    def variance(self) -> Tensor:
        deviations = self._centres - (self._masses @ self._centres)[..., None]
        return ((self._masses * deviations**2).sum(-1) + self._step**2 / 12).to(self._dtype)

    def log_prob(self, value: Tensor) -> Tensor:
        position = (self._broadcast(value) - self._low) / self._step
        inside = (position >= -1e-4) & (position <= self._cells + 1e-4)
        density = self._lookup(self._masses, self._cell(position)) / self._step * inside
        return (density.log() + 0 * position.clamp(0, 1)).to(self._dtype)  # NaN stays NaN.

    def cdf(self, value: Tensor) -> Tensor:
        position = ((self._broadcast(value) - self._low) / self._step).clamp(0, self._cells)
        cell = self._cell(position)
        within = self._lookup(self._masses, cell) * (position - cell)
        return (self._lookup(self._below, cell) + within).clamp(0, 1).to(self._dtype)

    def icdf(self, value: Tensor) -> Tensor:
        share = self._broadcast(value)
        cell = torch.zeros_like(share, dtype=torch.int64)
        for bit in reversed(range(self._cells.bit_length())):  # A binary search.
            further = (cell + (1 << bit)).clamp(max=self._cells - 1)
            cell = torch.where(self._lookup(self._below, further) <= share, further, cell)
        within = (share - self._lookup(self._below, cell)) / self._lookup(self._masses, cell)
        return (self._low + self._step * (cell + within.clamp(0, 1))).to(self._dtype)

    def rsample(self, sample_shape: torch.Size | tuple[int, ...] | list[int] = ()) -> Tensor:
        shape = (*sample_shape, *self.batch_shape)
        return self.icdf(torch.rand(shape, dtype=torch.float64, device=self._masses.device))

    def _broadcast(self, value: Tensor) -> Tensor:
        value = as_tensor(value, "value").to(self._masses.device, torch.float64)
        return value.expand(torch.broadcast_shapes(value.shape, self.batch_shape))

    def _cell(self, position: Tensor) -> Tensor:
        return position.nan_to_num().clamp(0, self._cells - 1).long()

    def _lookup(self, table: Tensor, cell: Tensor) -> Tensor:
        return table.expand(*cell.shape, self._cells).gather(-1, cell[..., None])[..., 0]
