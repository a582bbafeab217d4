"""Training data: as users pass it, and checked, as models take it."""

import enum
import warnings
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from hdtorch._core.inputs import as_tensor
from hdtorch._core.progress import progress
from hdtorch.encoders.graphs.reading import is_graphs
from hdtorch.encoders.ngram import is_texts
from hdtorch.encoders.shared.points import Points

NO_TARGETS = object()


class Call(enum.Enum):
    """How a batch stands to the others of its fit."""

    WHOLE = enum.auto()  # There are no others, and it can be read again until the fit ends.
    STREAM = enum.auto()  # Others come before the solve, or are on other ranks.
    PARTIAL = enum.auto()  # Others may come after the solve.


class Repeated(NamedTuple):
    """A `sample_weight` for rows that stand for several observations each."""

    weights: Tensor
    repeats: Tensor


@dataclass(frozen=True)
class Given:
    """The arguments of a fit, unchecked."""

    x: Any
    y: Any = NO_TARGETS
    weights: Any = None
    classes: Any = None

    @property
    def requires_grad(self) -> bool:
        lists = (v if isinstance(v, list | tuple) else [v] for v in (self.x, self.y))
        return any(isinstance(v, Tensor) and v.requires_grad for some in lists for v in some)


@dataclass(frozen=True)
class Batch:
    """n checked rows, on the model's device."""

    rows: Points  # Δ(x) for a normalised model, and else φ(x).
    y: Tensor  # [n], or [n, k] for several outputs.
    weights: Tensor  # In float64.
    is_weighted: bool
    repeats: Tensor | None
    call: Call
    classes: Tensor  # For a classifier, the sorted labels of y and any that were declared.

    def __len__(self) -> int:
        return len(self.rows)

    @cached_property
    def mass(self) -> Tensor:
        return self.weights.sum() if self.is_weighted else self.weights.new_tensor(len(self))

    @property
    def one_hot(self) -> Tensor:
        """[n, C]"""
        return (self.y[:, None] == self.classes).double()

    @property
    def labels(self) -> Tensor:
        """Each row's place in `classes`."""
        return torch.searchsorted(self.classes, self.y)

    @property
    def target(self) -> Tensor:
        """y [n] in float64, for a model of one output."""
        if self.y.numel() != len(self):
            raise ValueError(f"y must have one output, got {list(self.y.shape)}")
        return self.y.flatten().double()

    def counted(self, values: Tensor) -> Tensor:
        """Of values for each row, those whose row has any weight."""
        return values[self.weights > 0] if self.is_weighted else values


def checked(given: Given, rows: Points, call: Call) -> Batch:
    """The batch of these rows, with the targets and the weights that came with them."""
    x, count = rows.x, len(rows)
    y = x.new_zeros(count, 0) if given.y is NO_TARGETS else as_tensor(given.y, "y").to(x.device)
    if y.dim() not in (1, 2) or len(y) != count:
        raise ValueError(f"y must be [{count}] or [{count}, k], got {list(y.shape)}")
    weights, repeats = (
        given.weights if isinstance(given.weights, Repeated) else (given.weights, None)
    )
    w = _weights(weights, count, x.device)
    # On the CPU, reading the rows has checked them.
    for name, values in (("y", y), *([] if x.is_cpu else [("x", x)])):
        if values.numel() and not values.isfinite().all():
            raise ValueError(f"{name} holds NaN or infinity")
    y = y.squeeze(1) if y.dim() == 2 else y
    return Batch(rows, y, w, weights is not None, repeats, call, x.new_zeros(0, dtype=torch.int64))


def _weights(given: Any, count: int, device: torch.device) -> Tensor:
    if given is None:
        return torch.ones((), dtype=torch.float64, device=device).expand(count)
    w = as_tensor(given, "sample_weight").detach().to(device, torch.float64)
    w = w[:, 0] if w.shape == (count, 1) else w
    if w.shape != (count,):
        raise ValueError(f"sample_weight must be [{count}], got {list(w.shape)}")
    if not (w.isfinite() & (w >= 0)).all():
        raise ValueError("sample_weight must be finite and not negative")
    return w


def with_targets(batches: Iterable[Any], classes: Any = None) -> Iterator[Given]:
    """From (x, y) or (x, y, weights)."""
    for item in _drawn(batches):
        if not isinstance(item, tuple | list) or len(item) not in (2, 3):
            raise ValueError(f"each batch must be (x, y) or (x, y, weights), got {_kind(item)}")
        x, y, weights = (*item, None)[:3]
        yield Given(x, y, weights, classes)


def without_targets(batches: Iterable[Any]) -> Iterator[Given]:
    """From x, (x,), (x, weights), or (x, y, weights), whose y is ignored."""
    for item in _drawn(batches):
        x, *rest = item if _is_group(item) else [item]
        if len(rest) > 2:
            raise ValueError(f"each batch must be x or (x, weights), got {_kind(item)}")
        weights = rest[-1] if rest else None
        if len(rest) == 1 and weights is not None:
            if not as_tensor(weights, "sample_weight").is_floating_point():
                warnings.warn(
                    "the second item of a batch holds whole numbers, which count as weights. If "
                    "they are labels, pass x alone; if they are weights, pass them as floats",
                    stacklevel=2,
                )
        yield Given(x, NO_TARGETS, weights)


def _drawn(batches: Iterable[Any]) -> Iterable[Any]:
    is_iterable = isinstance(batches, Iterable) or hasattr(batches, "__getitem__")
    if isinstance(batches, Tensor | np.ndarray | str) or not is_iterable:
        raise TypeError(f"batches must be an iterable of batches, got {type(batches).__name__}")
    return progress(batches, "batches")


def _is_group(item: Any) -> bool:
    """Whether x is the first of several items, and the list is not x itself.

    A `DataLoader` makes a list of a dataset's tuple, and a list or a tuple of its strings.
    """
    if not isinstance(item, tuple | list) or not item:
        return False
    x = item[0]
    if is_graphs(x):
        return True
    if isinstance(x, list | tuple):
        return isinstance(item, tuple) or is_texts(x)
    return getattr(x, "ndim", 0) > 0


def _kind(item: Any) -> str:
    size = f" of {len(item)}" if isinstance(item, tuple | list) else ""
    return f"a {type(item).__name__}{size}"
