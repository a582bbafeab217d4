"""From a table's numbers to columns on one scale."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

_KNOTS, _MOST_LEVELS = 33, 24


class Scaler(nn.Module):
    """Maps [n, F], with NaN for missing values and integer codes for categories, to finite columns.

    These come in three groups. Numbers are standardised, through their quantiles if they are
    skewed or heavy-tailed. Flags mark missing values and the commonest categories. Last come the
    codes of the columns that have more categories than flags, which `symbols` counts.

    Args:
        x: The training rows.
        levels: The number of codes in each column; 0 for numbers.
    """

    __constants__ = ["_portable"]
    _portable = False
    numbers: Tensor
    knots: Tensor
    scores: Tensor
    flagged: Tensor
    marks: Tensor
    coded: Tensor

    def __init__(self, x: Tensor, levels: Sequence[int]) -> None:
        super().__init__()
        numbers, curves, flagged, marks, coded = [], [], [], [], []
        for j, column in enumerate(x.T):
            known = column[~column.isnan()]
            if levels[j]:
                codes, counts = known.unique(return_counts=True)
                common = codes[counts.argsort(descending=True, stable=True)[:_MOST_LEVELS]].tolist()
                marks += common
                flagged += [j] * len(common)
                coded += [j] * (len(codes) > _MOST_LEVELS)
                continue
            if 0 < len(known) < len(column):
                flagged.append(j)
                marks.append(-1.0)
            if len(known) and known.min() < known.max():
                numbers.append(j)
                curves.append(torch.stack(_curve(known)))
        if not numbers and not flagged:  # Nothing varies, but an encoder needs a column.
            flagged, marks = [0], [-1.0]
        for name, values in (("numbers", numbers), ("flagged", flagged), ("coded", coded)):
            self.register_buffer(name, torch.tensor(values, dtype=torch.int64))
        knots, scores = torch.stack(curves, 1) if curves else x.new_zeros(2, 0, _KNOTS)
        self.register_buffer("knots", knots.clone())
        self.register_buffer("scores", scores.clone())
        self.register_buffer("marks", x.new_tensor(marks))
        self.width, self.continuous = x.shape[1], len(numbers) + len(flagged)
        self.symbols = [levels[j] for j in coded] or [0]

    def forward(self, x: Tensor) -> Tensor:
        if x.dim() != 2 or (not torch.jit.is_tracing() and x.shape[1] != self.width):
            raise ValueError(f"x must be rows of {self.width} columns, as to_tensor makes them")
        x = x.to(self.knots.dtype)
        values = x.index_select(1, self.numbers).t().contiguous()
        if self._portable:  # ONNX has no searchsorted.
            index = (self.knots.unsqueeze(1) < values.unsqueeze(2)).sum(2)
        else:
            index = torch.searchsorted(self.knots, values)
        index = index.clamp(1, self.knots.shape[1] - 1)
        low, high = self.knots.gather(1, index - 1), self.knots.gather(1, index)
        below, above = self.scores.gather(1, index - 1), self.scores.gather(1, index)
        scaled = (below + (values - low) / (high - low) * (above - below)).clamp(-1e3, 1e3)
        scaled = torch.where(values.isnan(), torch.zeros_like(scaled), scaled).t()
        marked = x.index_select(1, self.flagged)
        flags = torch.where(self.marks < 0, marked.isnan(), marked == self.marks).to(x.dtype)
        return torch.cat([scaled, 2 * flags, x.index_select(1, self.coded)], 1)


def _curve(values: Tensor) -> tuple[Tensor, Tensor]:
    """Knots, and their scores, of a piecewise linear map to mean 0 and variance about 1."""
    values = values.sort().values
    unit = (values - values[len(values) // 2]) / (values[-1] - values[0])
    z = (unit - unit.mean()) / unit.std(correction=0)
    distinct, counts = values.unique_consecutive(return_counts=True)
    if len(distinct) >= _KNOTS and ((z**3).mean().abs() > 2 or (z**4).mean() > 10):
        picks = torch.linspace(0, len(distinct) - 1, _KNOTS).round().long()
        ranks = (counts.cumsum(0) - counts / 2)[picks].double() / len(values)
        return distinct[picks], torch.special.ndtri(0.01 + 0.98 * ranks)
    # A straight line: every knot but the first two lies beyond the data.
    steps = torch.arange(_KNOTS, dtype=values.dtype)
    return values[0] + steps * (values[-1] - values[0]), z[0] + steps * (z[-1] - z[0])
