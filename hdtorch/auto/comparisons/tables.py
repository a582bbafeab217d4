"""Turns tensors, arrays and frames into rows of numbers in which every column counts alike."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from hdtorch._core.inputs import as_tensor, in_order_of, require_finite, widen

# The constants are judgements.
_SCALED_ROWS = 4096  # Enough to estimate a column's spread.
_TAIL = 0.005  # The share of each tail that is left out of the spread.
_MOST_CATEGORIES = 100  # Of a column. The rarer ones count as one more.


class RawColumns(NamedTuple):
    numbers: Tensor  # [n, numeric columns]
    texts: dict[int, np.ndarray]  # The other columns, by their position.

    @property
    def layout(self) -> tuple[int, list[int]]:
        return self.numbers.shape[1] + len(self.texts), [*self.texts]


def read_cells(table: Any, name: str) -> RawColumns:
    """From [n] or [n, ...]. A frame, or an array of one column, may hold texts and dates."""
    if hasattr(table, "columns"):
        columns = {f"column {key!r} of {name}": np.asarray(table[key]) for key in table.columns}
    elif isinstance(table, Tensor) or not _is_one_column_of_texts_or_dates(table):
        numbers = widen(_exact(torch.atleast_1d(as_tensor(table, name, torch.device("cpu")))))
        require_finite(numbers, name)
        return RawColumns(numbers.detach().unsqueeze(-1).flatten(1), {})
    else:
        columns = {name: np.asarray(table)}
    read = [_read_column(column, label) for label, column in columns.items()]
    texts = {j: column for j, column in enumerate(read) if column.dtype.kind == "U"}
    numeric = [column for column in read if column.dtype.kind != "U"]
    return RawColumns(
        torch.from_numpy(np.column_stack([np.empty((len(table), 0)), *numeric])), texts
    )


def _exact(numbers: Tensor) -> Tensor:
    return numbers if numbers.is_floating_point() else numbers.double()


def _is_one_column_of_texts_or_dates(table: Any) -> bool:
    try:
        array = np.asarray(table)
    except (TypeError, ValueError, RuntimeError):  # `as_tensor` will take it, or say why not.
        return False
    return array.ndim == 1 and array.dtype.kind in "USOMm"


def _read_column(column: np.ndarray, name: str) -> np.ndarray:
    """Finite doubles, or strings."""
    if column.ndim != 1:
        raise ValueError(f"{name} must be one column; its name may stand twice")
    kind = column.dtype.kind
    if kind in "US" or (kind == "O" and any(isinstance(cell, str) for cell in column)):
        return column.astype(str)
    if kind == "O" and len(column) and hasattr(column[0], "toordinal"):
        column = np.array([np.datetime64(_naive(cell), "us") for cell in column])
    if column.dtype.kind in "Mm":
        seconds = (column - np.zeros((), column.dtype)) / np.timedelta64(1, "s")
        column = np.where(np.isnat(column), np.nan, seconds)
    numbers = as_tensor(column, name, torch.device("cpu")).double()
    require_finite(numbers, name)
    return numbers.numpy()


def _naive(moment: Any) -> Any:
    """A date as it is, and a time in UTC without its zone. A missing one is None."""
    if moment is None or moment != moment:
        return None
    offset = moment.utcoffset() if hasattr(moment, "utcoffset") else None
    return moment if offset is None else (moment - offset).replace(tzinfo=None)


class ColumnScales:
    """Centres and scales numbers, and gives each category a column of its own.

    It is fitted on the samples together, and treats all their rows alike. That keeps a permutation
    test exact.
    """

    def __init__(self, samples: Mapping[str, Any], generator: torch.Generator | None) -> None:
        (self.first, first), *_ = samples.items()
        self.names = list(first.columns) if hasattr(first, "columns") else None
        self.layout: tuple[int, list[int]] | None = None
        parts = [self._cells(table, name) for name, table in samples.items()]
        if empty := [name for name, part in zip(samples, parts) if not len(part.numbers)]:
            raise ValueError(f"{empty[0]} must hold at least one row")
        self.device = next((p.numbers.device for p in parts if not p.numbers.is_cpu), "cpu")
        self.sizes = [len(part.numbers) for part in parts]
        numbers = torch.cat([part.numbers.to(self.device) for part in parts])
        some = random_rows(numbers, _SCALED_ROWS, generator).double()
        self.centre = some.median(0).values
        self.spread = _spread(some, numbers, self.centre)
        texts = {j: np.concatenate([part.texts[j] for part in parts]) for j in parts[0].texts}
        self.categories = {j: _commonest(column) for j, column in texts.items()}
        self.rows = self._scaled(RawColumns(numbers, texts))

    def _cells(self, table: Any, name: str) -> RawColumns:
        cells = read_cells(in_order_of(self.names, table, name), name)
        self.layout = self.layout or cells.layout
        if cells.layout != self.layout or not self.layout[0]:
            raise ValueError(
                f"{name} must have at least one column, and those of {self.first}: "
                f"{self.layout[0]}, with texts in {self.layout[1]}. It has {cells.layout[0]}, with "
                f"texts in {cells.layout[1]}"
            )
        return cells

    def __call__(self, table: Any, name: str) -> Tensor:
        """Further rows, [m, F] in float32."""
        return self._scaled(self._cells(table, name))

    def _scaled(self, cells: RawColumns) -> Tensor:
        numbers = cells.numbers.to(self.device)
        parts = [((numbers - self.centre.to(numbers)) / self.spread.to(numbers)).clamp_(-1e6, 1e6)]
        parts += [
            torch.from_numpy(cells.texts[j][:, None] == c) for j, c in self.categories.items()
        ]
        return torch.cat([part.to(self.device, torch.float32) for part in parts], 1)


def random_rows(rows: Tensor, count: int, generator: torch.Generator | None) -> Tensor:
    """At most `count` of them."""
    return rows[torch.randperm(len(rows), generator=generator, device="cpu")[:count]]


def _spread(some: Tensor, every: Tensor, centre: Tensor) -> Tensor:
    """The standard deviation without the far tails, or the range if only those vary."""
    ordered, cut = some.sort(0).values, int(_TAIL * len(some))
    inner = some.clamp(ordered[cut], ordered[-1 - cut]) - centre
    spread, (low, high) = (inner - inner.mean(0)).square().mean(0).sqrt(), every.aminmax(dim=0)
    spread = spread.where(spread > 0, (high - low).double())
    return spread.where(spread > 0, 1.0)


def _commonest(column: np.ndarray) -> np.ndarray:
    values, counts = np.unique(column, return_counts=True)
    return values[np.argsort(-counts, kind="stable")[:_MOST_CATEGORIES]]
