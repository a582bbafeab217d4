"""Reads `groups` and `times`, which say that rows are not independent."""

from typing import Any

import numpy as np
from torch import Tensor

# A rank for each row, under the name of a field of `Observations`.
Dependence = dict[str, np.ndarray]


def read(kept: np.ndarray, groups: Any = None, times: Any = None) -> Dependence:
    """For the rows that are `kept`."""
    if groups is not None and times is not None:
        raise ValueError(
            "pass groups to predict new groups, or times to predict later rows; not both"
        )
    given = {"groups": groups, "times": times}
    return {name: _ranks(name, one, kept) for name, one in given.items() if one is not None}


def _ranks(name: str, given: Any, kept: np.ndarray) -> np.ndarray:
    values = np.asarray(given.detach().cpu() if isinstance(given, Tensor) else given)
    if values.shape not in ((len(kept),), (len(kept), 1)):
        raise ValueError(f"{name} must be [{len(kept)}], got {list(values.shape)}")
    values = values.flatten()[kept]
    # NaN and NaT differ from themselves, and pandas' NA does not say.
    if any(value is None or str(value == value) != "True" for value in values):
        raise ValueError(f"{name} holds a missing value")
    if name == "times" and isinstance(values[0], str):
        raise ValueError("times must be numbers or dates, not text; use pandas.to_datetime")
    if name == "groups" and values.dtype == object:  # Text may stand beside numbers.
        values = values.astype(str)
    distinct, ranks = np.unique(values, return_inverse=True)
    if len(distinct) < 2:
        raise ValueError(f"{name} must hold at least two {name}")
    return ranks
