"""Checks and converts the arguments of `MixtureDensity`."""

import math
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from hdtorch._core.inputs import as_count, as_tensor, column_indices, require
from hdtorch.auto.observations import Field, Observations
from hdtorch.auto.repeats import Scale, merge
from hdtorch.auto.rounding import levels
from hdtorch.models.fitting.batch import checked_weights

_MOST_CODES = 1 << 16  # Of a column. Every cluster stores a double for each, so this bounds memory.


def observations(
    x: Any, sample_weight: Any, bounds: Any, categories: Any, allow_nan: bool
) -> Observations:
    """The distinct rows of positive weight, with their repeats judged as a table's are."""
    x = _data(x, "x")
    if x.dim() not in (1, 2) or x.numel() == 0:
        raise ValueError(f"x must be [n] or [n, F] with at least one row, got {list(x.shape)}")
    require_numbers(x.double(), "x", allow_nan)
    given = None if sample_weight is None else _data(sample_weight, "sample_weight")
    x, weights = x.reshape(len(x), -1), checked_weights(given, len(x), x.device)
    if not weights.any():
        raise ValueError("sample_weight must not be zero for every row")
    counts, limits = _code_counts(x.double(), categories), bounds_tensor(bounds, x.shape[1])
    x, weights, is_number = x[weights > 0], weights[weights > 0], torch.tensor(counts) == 0
    if is_outside(x, limits)[:, is_number].any():
        raise ValueError("x holds a value outside the bounds, where the density is 0")
    keys = torch.where(is_number, x.double().clamp(*limits), x.double()).numpy()
    scales, no_targets = [Scale.CODES if c else Scale.NUMBERS for c in counts], np.zeros(len(x))
    merged = merge(keys, scales, no_targets, Scale.CODES, weights.numpy())
    rows = np.stack([values[index[merged.first]] for values, index in map(levels, keys.T)], 1)
    fields = [Field(j, counts[j]) for j in merged.order]
    return merged.observations(torch.from_numpy(rows), no_targets, fields)


def _data(value: Any, name: str) -> Tensor:
    tensor = as_tensor(value, name)
    if tensor.requires_grad and torch.is_grad_enabled():
        raise ValueError(f"{name} requires a gradient, which only scoring gives; detach it")
    return tensor.detach().cpu()


def require_numbers(x: Tensor, name: str, allow_nan: bool) -> None:
    if not allow_nan:
        require(x.isnan().logical_not(), name + " holds NaN, which needs allow_nan=True")
    require(x.abs() != math.inf, name + " holds infinity")


def _code_counts(x: Tensor, categories: Any) -> list[int]:
    """How many codes each column has; 0 for a numeric one."""
    counts = [0] * x.shape[1]
    declared = list(categories.values()) if isinstance(categories, Mapping) else []
    for i, j in enumerate(column_indices(categories, len(counts), "categories", least=0)):
        most = as_count(declared[i], "categories", 1, _MOST_CODES) if declared else _MOST_CODES
        if (x[:, j] != x[:, j].floor().clamp(0, most - 1)).any():
            raise ValueError(f"x holds an unknown symbol: column {j} takes codes 0 to {most - 1}")
        counts[j] = most if declared else int(x[:, j].max()) + 1
    return counts


def given_values(values: Mapping[int, Any], width: int) -> tuple[list[int], Tensor]:
    """The columns of a condition, and their values in float64."""
    if not isinstance(values, Mapping):
        raise TypeError(f"values must map columns to values, got {type(values).__name__}")
    columns = column_indices(values, width, "values")
    cells = [_data(value, "values").double() for value in values.values()]
    if any(cell.numel() != 1 for cell in cells):
        raise ValueError("values must hold one value for each column")
    return columns, torch.cat([cell.flatten() for cell in cells])


def bounds_per_column(bounds: Any, labels: Sequence[Hashable], name: str) -> list[Any]:
    """A (low, high) for each column of the argument `name`, with None for an open end."""
    count = len(labels)
    if isinstance(bounds, Mapping):
        if unknown := [key for key in bounds if key not in labels and key not in range(count)]:
            raise ValueError(f"bounds names the columns {unknown}, which {name} lacks")
        by_index = {labels.index(key) if key in labels else key: bounds[key] for key in bounds}
        bounds = [by_index.get(j) for j in range(count)]
    elif not isinstance(bounds, Iterable) or [np.ndim(end) for end in bounds] == [0, 0]:
        bounds = [bounds] * count
    if len(bounds) != count or any(pair is not None and np.shape(pair) != (2,) for pair in bounds):
        raise ValueError(f"bounds must be one (low, high), or one for each of {count} columns")
    return [(None, None) if pair is None else pair for pair in bounds]


def bounds_tensor(bounds: Any, width: int) -> Tensor:
    """The lows and the highs, [2, F]."""
    pairs = bounds_per_column(bounds, range(width), "x")
    lows = [-math.inf if low is None else float(low) for low, _ in pairs]
    highs = [math.inf if high is None else float(high) for _, high in pairs]
    if not all(low < high for low, high in zip(lows, highs)):
        raise ValueError("bounds must have each low below its high")
    return torch.tensor([lows, highs], dtype=torch.float64)


def is_outside(x: Tensor, bounds: Tensor) -> Tensor:
    """For each value. The bounds round as x does, so that float32(0.1) lies within [0, 0.1]."""
    if x.is_floating_point():
        bounds = bounds.to(x.dtype)
    return torch.logical_or(x < bounds[0], x > bounds[1])
