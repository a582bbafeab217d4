"""The columns of training, which turn any later table into one tensor of doubles."""

from collections.abc import Hashable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from hdtorch.sklearn.tables import frames
from hdtorch.sklearn.tables.column import Column, Dropped, Readings
from hdtorch.sklearn.tables.notices import warn


@dataclass
class Table:
    columns: list[Column]
    labelled: bool  # Whether training was a frame with distinct labels, and not an array.

    @property
    def labels(self) -> list[Hashable]:
        return [column.label for column in self.columns]

    @property
    def readings(self) -> Readings:
        return Readings({column.label: column.reading for column in self.columns})

    def places(self, keys: Iterable[Hashable], argument: str) -> list[int]:
        """The indices of these columns. A key is a label, or a position if no label is a number."""
        labels, keys = self.labels, list(keys)
        known = {label: j for j, label in enumerate(labels)}
        if not any(isinstance(label, int | np.integer) for label in labels):
            known = {j: j for j in range(len(labels))} | known
        if unknown := [key for key in keys if isinstance(key, bool | np.bool_) or key not in known]:
            raise ValueError(f"{argument} names {unknown}, but the columns are {labels}")
        places = [known[key] for key in keys]
        if len(set(places)) < len(places):
            raise ValueError(f"{argument} names a column twice: {keys}")
        return places

    def narrowed(self, places: Sequence[int]) -> "Table":
        """A table of those columns alone. If they have no labels, they are renumbered."""
        kept = [self.columns[j] for j in places]
        if not self.labelled:
            kept = [replace(c, reading=replace(c.reading, name=j)) for j, c in enumerate(kept)]
        return Table(kept, self.labelled)

    def to_tensor(self, frame: pd.DataFrame, labelled: bool, owner: str) -> Tensor:
        """`labelled` is false for a frame that only wraps an array."""
        blocks = list(map(convert, self.columns, self.matched(frame, labelled, owner)))
        return torch.from_numpy(np.concatenate(blocks, 1))

    def to_frame(self, x: np.ndarray) -> pd.DataFrame:
        """The inverse of `to_tensor`, for a table whose columns each make one number."""
        found = [column.restore(numbers) for column, numbers in zip(self.columns, x.T)]
        return pd.DataFrame(dict(enumerate(found))).set_axis(pd.Index(self.labels), axis=1)

    def matched(self, frame: pd.DataFrame, labelled: bool, owner: str) -> list[pd.Series]:
        """The frame's column for each of ours."""
        given, series = list(frame.columns), [column for _, column in frame.items()]
        if labelled and self.labelled:
            optional = {column.label for column in self.columns if isinstance(column, Dropped)}
            if (places := frames.match(self.labels, given, optional, owner)) is not None:
                return [series[j or 0] for j in places]  # A dropped column takes any.
        elif labelled and set(given) == set(self.labels) and given != self.labels:
            warn(given[0], "training had no labels, so X is matched by position")
        if len(given) != len(self.columns):
            raise ValueError(
                f"X has {len(given)} features, but {owner} is expecting {len(self.columns)} "
                "features as input."
            )
        return series


def convert(column: Column, series: pd.Series) -> np.ndarray:
    with naming(column.label):
        return column.convert(frames.plain(series))


@contextmanager
def naming(label: Hashable) -> Iterator[None]:
    """Adds the column's name to what goes wrong in it."""
    try:
        yield
    except (TypeError, ValueError, OverflowError) as error:
        raise ValueError(f"X has a bad value in column {label!r}: {error}") from None
