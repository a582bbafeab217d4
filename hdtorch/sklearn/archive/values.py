"""How to split the foreign values in a fitted estimator into plainer ones, and join them again.

They come from the user's table: its labels, categories, dtypes and time zones. Stored files name
the kinds, so a kind keeps its name and its parts.
"""

import datetime as dt
import decimal
import fractions
import uuid
from collections import Counter, OrderedDict
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from pandas.api.extensions import ExtensionDtype
from pandas.api.types import pandas_dtype


class Kind(NamedTuple):
    type: type
    split: Callable[[Any], Iterable[Any]]
    join: Callable[..., Any]
    with_subclasses: bool = False


def _fields(kind: type, names: str) -> Kind:
    return Kind(kind, lambda value: [getattr(value, name) for name in names.split()], kind)


def _text(kind: type) -> Kind:
    return Kind(kind, lambda value: [str(value)], kind)


def _items(kind: type) -> Kind:
    return Kind(kind, iter, lambda *items: kind(items))


def _pairs(kind: type) -> Kind:
    return Kind(kind, lambda value: map(list, value.items()), lambda *pairs: kind(dict(pairs)))


def _objects(shape: tuple[int, ...], *items: Any) -> np.ndarray:
    return np.fromiter(items, object, len(items)).reshape(shape)


def _random_state(*state: Any) -> np.random.RandomState:
    generator = np.random.RandomState()
    generator.set_state(state)
    return generator


def _zone_name(zone: dt.tzinfo) -> list[Any]:
    """In a form that pandas reads, or as a fixed offset."""
    if name := getattr(zone, "key", None) or getattr(zone, "zone", None):
        return [name]
    if file := getattr(zone, "_filename", None):  # Of dateutil.
        return [file.rpartition("zoneinfo/")[2]]
    if (offset := zone.utcoffset(None)) is None:
        raise TypeError(f"the time zone {zone!r} has no name")
    return [offset]


def _zone(name: str | dt.timedelta) -> dt.tzinfo:
    """A name gives the kind of zone that this pandas uses itself."""
    return pd.Timestamp(0, tz=name).tz if isinstance(name, str) else dt.timezone(name)


def _timestamp(time: np.datetime64, zone: dt.tzinfo | None) -> pd.Timestamp:
    return pd.Timestamp(time).tz_localize("UTC").tz_convert(zone)


def _string_dtype(is_nan: bool) -> Any:
    try:
        return pd.StringDtype(na_value=np.nan) if is_nan else pd.StringDtype()
    except TypeError:  # Before pandas 2.3, such strings were objects.
        return np.dtype(object)


# A value is saved as the first kind that matches it.
KINDS = {
    "tuple": _items(tuple),
    "set": _items(set),
    "frozenset": _items(frozenset),
    "dict": _pairs(dict),
    "ordered dict": _pairs(OrderedDict),
    "counter": _pairs(Counter),
    "range": _fields(range, "start stop step"),
    "slice": _fields(slice, "start stop step"),
    "bytes": Kind(bytes, lambda value: [value.hex()], bytes.fromhex),
    "complex": _fields(complex, "real imag"),
    "decimal": _text(decimal.Decimal),
    "fraction": _text(fractions.Fraction),
    "uuid": _text(uuid.UUID),
    "device": _text(torch.device),
    "date": _fields(dt.date, "year month day"),
    "time": _fields(dt.time, "hour minute second microsecond tzinfo"),
    "datetime": Kind(dt.datetime, lambda t: [t.date(), t.timetz()], dt.datetime.combine),
    "timedelta": _fields(dt.timedelta, "days seconds microseconds"),
    "zone": Kind(dt.tzinfo, _zone_name, _zone, with_subclasses=True),
    "objects": Kind(np.ndarray, lambda array: [array.shape, *array.flat], _objects),
    "scalar": Kind(np.generic, lambda x: [np.array(x)], lambda x: x[()], with_subclasses=True),
    "dtype": Kind(np.dtype, lambda dtype: [dtype.str], np.dtype, with_subclasses=True),
    "random state": Kind(np.random.RandomState, lambda state: state.get_state(), _random_state),
    "NA": Kind(type(pd.NA), lambda _: [], lambda: pd.NA),
    "NaT": Kind(type(pd.NaT), lambda _: [], lambda: pd.NaT),
    "timestamp": Kind(pd.Timestamp, lambda time: [time.to_datetime64(), time.tz], _timestamp),
    "span": Kind(pd.Timedelta, lambda span: [span.to_timedelta64()], pd.Timedelta),
    "period": Kind(
        pd.Period, lambda p: [p.ordinal, p.freqstr], lambda i, f: pd.Period(ordinal=i, freq=f)
    ),
    "interval": _fields(pd.Interval, "left right closed"),
    "index": Kind(
        pd.Index,
        lambda index: [list(index), index.dtype],
        lambda items, dtype: pd.Index(items, dtype, tupleize_cols=False),
        with_subclasses=True,
    ),
    "categories": _fields(pd.CategoricalDtype, "categories ordered"),
    "zoned dtype": _fields(pd.DatetimeTZDtype, "unit tz"),
    "string dtype": Kind(pd.StringDtype, lambda d: [d.na_value is not pd.NA], _string_dtype),
    "pandas dtype": Kind(ExtensionDtype, lambda d: [str(d)], pandas_dtype, with_subclasses=True),
}
