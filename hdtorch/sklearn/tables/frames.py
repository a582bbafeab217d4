"""From any kind of frame or array to pandas, and from its labels to those of training."""

from collections.abc import Hashable, Sequence
from typing import Any

import narwhals.stable.v1 as nw
import numpy as np
import pandas as pd
from scipy import sparse

from hdtorch._core.limits import require_memory
from hdtorch.sklearn.tables.cells import name
from hdtorch.sklearn.tables.notices import some, warn

MOST_SPARSE_COLUMNS = 5000


def to_pandas(data: Any) -> Any:
    """Another library's frame or series as pandas' own, with no need for pyarrow. Anything else
    stays as it is."""
    if isinstance(data, pd.DataFrame | pd.Series | np.ndarray | list | tuple):
        return data
    found = nw.from_native(data, allow_series=True, pass_through=True)
    if isinstance(found, nw.LazyFrame):
        found = found.collect()
    if isinstance(found, nw.Series):
        return _series(found)
    if isinstance(found, nw.DataFrame):
        return pd.DataFrame({label: _series(found.get_column(label)) for label in found.columns})
    return data.to_pandas() if hasattr(data, "to_pandas") else data


def _series(column: Any) -> pd.Series:
    dtype, zone = column.dtype, getattr(column.dtype, "time_zone", None)
    if dtype in (nw.Datetime, nw.Duration):
        naive = column.dt.convert_time_zone("UTC").dt.replace_time_zone(None) if zone else column
        found = pd.Series(naive.to_numpy())
        found = found.dt.tz_localize("UTC").dt.tz_convert(zone) if zone else found
    elif dtype.is_integer() or dtype.is_float():
        found = pd.Series(column.to_numpy())
    else:
        found = pd.Series(column.to_list(), dtype=object)
        # A frame's own categories are categories, even where they are spelled with digits.
        found = found.astype("category") if dtype in (nw.Categorical, nw.Enum) else found
    return found.rename(column.name or None)


def densified(x: Any) -> Any:
    """A sparse matrix as an array. Anything else stays as it is."""
    if not sparse.issparse(x):
        return x
    if x.shape[-1] > MOST_SPARSE_COLUMNS:
        raise ValueError(
            f"X is sparse with {x.shape[-1]} columns, and the limit is {MOST_SPARSE_COLUMNS}; "
            "reduce it with TruncatedSVD, or pass the texts or categories themselves"
        )
    require_memory(32.0 * x.shape[0] * x.shape[-1], "the sparse X, made dense,")
    return x.toarray()


def plain(column: pd.Series) -> pd.Series:
    """With numpy behind it, where a sparse or Arrow dtype would stand in the way."""
    if isinstance(column.dtype, pd.SparseDtype):
        return column.sparse.to_dense()
    if isinstance(column.dtype, pd.ArrowDtype) and column.dtype.kind in "mM":
        return column.astype(object).where(column.notna(), pd.NaT).infer_objects()
    return column


def are_positions(labels: Sequence[Hashable]) -> bool:
    """Whether these are the labels that pandas gives to columns without names."""
    return list(labels) == list(range(len(labels)))


def match(
    known: Sequence[Hashable], given: Sequence[Hashable], optional: set[Hashable], owner: str
) -> list[int | None] | None:
    """The place of each training label among the given ones, or None to go by position."""
    if list(known) == list(given):
        return None
    places: list[int | None] = []
    exactly, loosely = _places(given), _places([name(label) for label in given])
    names = _places([name(label) for label in known])
    for label in known:
        # A label may come back from a file as text, or with other spaces or capitals.
        found = exactly.get(label) or (len(names[name(label)]) == 1 and loosely.get(name(label)))
        if found and len(found) > 1:
            raise ValueError(f"X has two columns of one name, {label!r}")
        places.append(found[0] if found else None)
    absent = [label for label, j in zip(known, places) if j is None and label not in optional]
    if are_positions(known) and (len(known) != len(given) or set(places) == {None}):
        return None  # Training had no names. Beside an added column, its numbers may have moved.
    if not absent and (None not in places or not are_positions(given)):
        return places
    if not are_positions(given):
        raise ValueError(f"X lacks the columns {absent}, which {owner} was fitted on")
    if len(known) == len(given) and (moved := [k for k, j in zip(known, places) if j is not None]):
        warn(moved[0], f"X is labelled {some(given)}, not {some(known)}; it is matched by position")
    return None


def _places(labels: Sequence[Hashable]) -> dict[Hashable, list[int]]:
    found: dict[Hashable, list[int]] = {}
    for j, label in enumerate(labels):
        found.setdefault(label, []).append(j)
    return found
