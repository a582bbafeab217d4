"""Converts any kind of frame or array to pandas, and matches its labels to those of training."""

import contextlib
import re
from collections import Counter
from collections.abc import Hashable, Sequence
from typing import Any

import narwhals.stable.v1 as nw
import numpy as np
import pandas as pd
from scipy import sparse

from hdtorch._core.limits import require_memory
from hdtorch.sklearn.tables.cells import canonical, group_by
from hdtorch.sklearn.tables.notices import some, warn

MOST_SPARSE_COLUMNS = 5000  # A judgement that bounds the time of a fit on the dense array.
_UNNAMED = re.compile(r"Unnamed: \d+|_duplicated_\d+|__UNNAMED__\d+|")  # By pandas and by polars.


def to_pandas(data: Any) -> Any:
    """Converts another library's frame or series, without pyarrow. Anything else passes through."""
    if isinstance(data, pd.DataFrame | pd.Series | np.ndarray | list | tuple):
        return data
    if type(data).__name__ == "DuckDBPyRelation":  # narwhals would need pyarrow for it.
        return data.df()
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
    elif dtype.is_integer() and (dtype in (nw.Int128, nw.UInt128) or column.null_count()):
        found = pd.Series(column.to_list(), dtype=object)  # Floats would round large ones.
        with contextlib.suppress(OverflowError, TypeError):
            found = found.astype("Int64" if column.null_count() else "int64")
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
    """Backs a sparse column, or one of Arrow's times, with numpy."""
    if isinstance(column.dtype, pd.SparseDtype):
        return column.sparse.to_dense()
    if isinstance(column.dtype, pd.ArrowDtype) and column.dtype.kind in "mM":
        return column.astype(object).where(column.notna(), pd.NaT).infer_objects()
    return column


def _are_positions(labels: Sequence[Hashable]) -> bool:
    """Whether these are the labels that pandas gives to columns without names."""
    return list(labels) == list(range(len(labels)))


def misreading(
    labels: Sequence[Hashable], expected: Sequence[Hashable] = (), has_levels: bool = False
) -> str:
    """What these labels suggest has gone wrong in reading a file, if anything.

    Under a title with no separators, pandas makes one column, and an index that `has_levels`.
    """
    names = list(map(str, labels))
    for mark in ";\t|,":
        parts = {canonical(part.strip('"')) for name in names for part in name.split(mark)}
        is_known = len(parts.intersection(map(canonical, expected))) > len(names)
        if is_known or (len(names) == 1 and names[0].count(mark) > (mark in "|,")):
            return f"The label {names[0]!r} suggests a wrong separator; try sep={mark!r}"
    unnamed = sum(bool(_UNNAMED.fullmatch(name)) for name in names[1:])
    if unnamed > max(len(names) / 2 - 1, 0) or (
        len(names) == 1 and (len(expected) > 2 or has_levels)
    ):
        return f"The labels {some(names)} suggest a title row above the header; try skiprows=1"
    return ""


def match(
    known: Sequence[Hashable], given: Sequence[Hashable], optional: set[Hashable], owner: str
) -> list[int | None] | None:
    """The index of each `known` label among the `given` ones, or None to match by position."""
    if list(known) == list(given):
        return None
    places: list[int | None] = []
    exactly = group_by(range(len(given)), lambda j: given[j])
    loosely = group_by(range(len(given)), lambda j: canonical(given[j]))
    counts = Counter(map(canonical, known))
    for label, name in zip(known, map(canonical, known)):
        # A label may come back from a file as text, or with other spaces or capitals.
        found = exactly.get(label) or (counts[name] == 1 and loosely.get(name))
        if found and len(found) > 1:
            raise ValueError(f"X has two columns of one name, {label!r}")
        places.append(found[0] if found else None)
    if _are_positions(known) and (len(known) != len(given) or set(places) == {None}):
        return None  # Training had no names. If a column was added, the others' numbers moved.
    if not _are_positions(given):
        if absent := [k for k, j in zip(known, places) if j is None and k not in optional]:
            message = f"X lacks the columns {absent}, which {owner} was fitted on"
            raise ValueError(". ".join(filter(None, [message, misreading(given, known)])))
        return places
    if None not in places:
        return places
    if len(known) == len(given) and (moved := [k for k, j in zip(known, places) if j is not None]):
        warn(moved[0], f"X is labelled {some(given)}, not {some(known)}; it is matched by position")
    return None
