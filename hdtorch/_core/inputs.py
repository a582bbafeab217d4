"""Converts inputs to tensors, checks their values, and splits them into chunks."""

import math
import numbers
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.func import debug_unwrap

from hdtorch._core.modes import assert_async, is_fake, is_plain_eager, is_transformed


def as_tensor(value: Any, name: str, device: torch.device | None = None) -> Tensor:
    """Returns a tensor as it is, and converts anything else without losing precision."""
    if not isinstance(value, Tensor):
        value = _convert(value, name).to(device)
    if value.is_complex():
        raise ValueError(f"{name} must hold real numbers, got {value.dtype}")
    if value.layout != torch.strided:
        raise ValueError(f"{name} must be a dense tensor, got {value.layout}")
    return value


def _convert(value: Any, name: str) -> Tensor:
    try:
        if isinstance(value, list | tuple) and value and all(isinstance(v, Tensor) for v in value):
            return torch.stack(list(value))
        array = np.asarray(value)
        if array.dtype.kind not in "biufcO" or value is None:
            raise TypeError(f"got {type(value).__name__} of dtype {array.dtype}")
        kind, size = array.dtype.kind, array.dtype.itemsize
        if kind == "O" or (kind == "f" and size > 8):
            array = array.astype(np.float64)
        elif kind == "u" and size > 1:
            array = array.astype(np.int64)
        return torch.from_numpy(np.require(array, array.dtype.newbyteorder("="), ["C", "W", "E"]))
    except (TypeError, ValueError, RuntimeError) as error:
        raise ValueError(f"{name} must be a rectangular array of numbers: {error}") from None


def in_order_of(names: Any, table: Any, name: str) -> Any:
    """A frame with its columns in the order of `names`. Without names on both sides, `table`."""
    if names is None or not hasattr(table, "columns"):
        return table
    wanted, own = list(names), list(table.columns)
    if wanted == own:
        return table
    if set(wanted) != set(own) or not len(wanted) == len(own) == len(set(own)):
        raise ValueError(f"{name} must have the columns {wanted}, in any order; got {own}")
    return table[wanted]


def as_count(value: Any, name: str, least: int = 1, most: int = 1 << 62) -> int:
    """Checks an integer argument."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be an integer, got {value!r}")
    if not least <= int(value) <= most:
        bound = f"at least {least}" if int(value) < least else f"at most {most}"
        raise ValueError(f"{name} must be {bound}, got {value}")
    return int(value)


def column_indices(columns: Any, width: int, name: str, least: int = 1) -> list[int]:
    """From one column or several, which may count from the end."""
    columns = columns.tolist() if isinstance(columns, Tensor) else columns
    listed = columns if isinstance(columns, Iterable) else [columns]
    chosen = [as_count(j, f"a column in {name}", -width, width - 1) % width for j in listed]
    if len(chosen) < least or len(set(chosen)) < len(chosen):
        raise ValueError(f"{name} must name at least one column, and none twice")
    return chosen


def as_positive(value: Any, name: str, or_zero: bool = False) -> float:
    """Checks a real argument."""
    number = float(value)
    if not math.isfinite(number) or number < 0 or (number == 0 and not or_zero):
        kind = "not negative" if or_zero else "positive"
        raise ValueError(f"{name} must be finite and {kind}, got {value}")
    return number


def widen(x: Tensor) -> Tensor:
    """Casts to float32, unless x is float64."""
    return x if x.dtype == torch.float64 else x.float()


def is_concrete(x: Tensor) -> bool:
    """Whether Python may branch on the size of x: no graph is being recorded."""
    if torch.compiler.is_compiling() or torch.jit.is_tracing():
        return False
    return not x.is_meta and not is_fake(x)


def require(ok: Tensor, message: str) -> None:
    """Raises unless all of `ok` holds. A GPU or a compiled graph asserts, with no host sync."""
    if torch.jit.is_scripting():
        if ok.is_cpu and not bool(ok.all()):
            raise ValueError(message)
    elif torch.jit.is_tracing():
        return
    elif not (ok.is_cpu and is_concrete(ok)):
        assert_async(ok.all(), message)
    elif not debug_unwrap(ok).all():
        raise ValueError(message)


def _is_finite(x: Tensor) -> Tensor:
    """By comparison, since Inductor simplifies 0 · x to 0, and ONNX's `isinf` rounds to float32."""
    return x.detach().abs() < math.inf


def zeroed(x: Tensor) -> Tensor:
    """x with zeros for what is not finite."""
    return torch.where(_is_finite(x), x, torch.zeros_like(x))


def _is_surely_finite(x: Tensor) -> bool:
    """A one-pass check for eager code on the CPU. True means finite; False means unknown."""
    if not (x.is_cpu and is_concrete(x)):
        return False
    x = debug_unwrap(x)
    return math.isfinite((x.detach() if x.requires_grad else x).sum().item())


def require_finite(x: Tensor, name: str) -> None:
    """Refuses NaN and infinity on the CPU. Elsewhere they pass on into float outputs."""
    if x.is_cpu and x.is_floating_point():
        if not torch.jit.is_scripting():
            if _is_surely_finite(x):
                return
        require(_is_finite(x), name + " holds NaN or infinity")


def set_aside_nan(x: Tensor) -> tuple[Tensor, Tensor | None]:
    """Lets NaN pass around kernels that refuse it.

    Returns rows with zeros for what is not finite, and a factor [n, 1] for their results: NaN for
    those rows and 1 for the others, or None if there are known to be none.
    """
    if not x.is_floating_point():
        return x, None
    if not torch.jit.is_scripting():
        if _is_surely_finite(x):
            return x, None
        if is_plain_eager():  # Half as many operators, but a compiler would simplify x − x to 0.
            zeros = x.detach() - x.detach()
            factors = zeros.unsqueeze(-1).flatten(1).sum(1, keepdim=True) + 1
            return x.masked_fill(zeros.isnan(), 0), factors
    has_nan = _is_finite(x).unsqueeze(-1).flatten(1).all(1, keepdim=True).logical_not()
    return zeroed(x), torch.ones_like(has_nan, dtype=x.dtype).masked_fill(has_nan, math.nan)


def in_chunks(function: Callable[..., Tensor], x: Tensor, rows: int, *args: Any) -> Tensor:
    """A row-wise `function(x, *args)`, on at most `rows` rows at a time in eager mode."""
    if not is_concrete(x) or len(x) <= rows:
        return function(x, *args)
    results = (function(some, *args) for some in x.split(rows))
    first = next(results)
    if first.requires_grad or is_transformed():
        return torch.cat([first, *results])
    # Keeping many small results alive between large temporaries would fragment the heap.
    out = first.new_empty(len(x), *first.shape[1:])
    out[:rows] = first
    for start in range(rows, len(x), rows):
        out[start : start + rows] = next(results)
    return out


def as_rows(x: Tensor) -> Tensor:
    """[..., F] -> [n, F], also where F is 0."""
    return x if x.dim() == 2 else x.unsqueeze(0).flatten(0, -2)


def like_rows(result: Tensor, x: Tensor) -> Tensor:
    """Undoes `as_rows(x)` on a result [n, K]."""
    if x.dim() == 2:
        return result
    return result.reshape(list(x.shape[:-1]) + [result.shape[-1]])
