"""The shapes in which encoders take their input."""

from typing import NamedTuple

import torch
from torch import Tensor

from hdtorch._core.inputs import as_rows, require_finite
from hdtorch._core.modes import is_transformed


class InputForm(NamedTuple):
    """The shape of one input."""

    axes: int  # 0 for a number, 1 for a row, and so on; −1 for whatever follows the first axis.
    width: int = -1  # Of a row, or −1 if any will do.


NUMBER, ANY_ROW, UNKNOWN = InputForm(0), InputForm(1), InputForm(-1)


class Flat(NamedTuple):
    """Inputs along one axis, and the batch shape that they came in."""

    rows: Tensor
    shape: list[int]


def flatten(x: Tensor, axes: int, width: int) -> Flat:
    if axes == 0:
        return Flat(x.reshape(-1), list(x.shape))
    if x.dim() == 0:
        raise ValueError("x must have at least one axis, got a single number")
    if axes < 0:
        return Flat(x, [x.shape[0]])
    if not torch.jit.is_tracing() and width > 0 and x.shape[-1] != width:
        raise ValueError(f"x must have {width} columns, got {x.shape[-1]}")
    return Flat(as_rows(x), list(x.shape[:-1]))


def restore_nan(y: Tensor, factor: Tensor | None) -> Tensor:
    """Puts NaN back into the results [n, k] of the rows that `set_aside_nan` has zeroed."""
    return y if factor is None else y * factor.to(y.dtype)


def as_table(x: Tensor, axes: int, width: int) -> Tensor:
    """A model's rules: [n] and [n, 1] are both one column, and values are finite."""
    if axes == 0 and x.dim() > 1:
        if not torch.jit.is_tracing() and x.shape[-1] != 1:
            raise ValueError(f"x must have one column, got {x.shape[-1]}")
        x = x.squeeze(-1)
    elif width > 0 and x.dim() == 1:
        if width == 1:
            x = x.unsqueeze(1)
        elif not takes_one_row():
            raise ValueError(f"x must be rows of {width} columns, got a single axis")
    require_finite(x, "x")
    return x


def takes_one_row() -> bool:
    """Under torch.func a model is handed the rows of a batch one by one."""
    if not torch.jit.is_scripting():
        return is_transformed()
    return False


def padded_alike(a: Tensor, b: Tensor) -> tuple[Tensor, Tensor]:
    """Two sets of rows, with the shorter sequences padded to the length of the longer."""
    if a.shape[1:] == b.shape[1:]:
        return a, b
    length = max(a.shape[1], b.shape[1])
    a, b = (torch.constant_pad_nd(t, [0, length - t.shape[1]], -1) for t in (a, b))
    return a, b
