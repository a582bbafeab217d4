"""The statistics and the solve that the ridge regressor and the ridge classifier share."""

import math
import numbers
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import ClassVar, Protocol

import torch
from torch import Tensor

from hdtorch._core.inputs import as_positive, as_tensor
from hdtorch._core.state.key_paths import KeyPath
from hdtorch._core.state.roles import Names
from hdtorch.models.fitting.batch import Batch, Call
from hdtorch.models.fitting.classifier import union, widened
from hdtorch.models.fitting.fit import Fit
from hdtorch.models.fitting.sums import Sums
from hdtorch.solvers import auto, flat
from hdtorch.solvers.history import History
from hdtorch.solvers.posterior import Problem
from hdtorch.solvers.problem import Block, Data

Alpha = float | Sequence[float] | None


class RidgeSettings(Protocol):
    """The arguments of a ridge model, which it holds as attributes."""

    alpha: Alpha
    normalized: bool
    fit_intercept: bool
    solver: str
    save_statistics: bool
    weight: Tensor


def candidates(model: RidgeSettings) -> list[float] | None:
    """The α to choose from, or None for any. It checks the settings."""
    if model.solver not in auto.SOLVERS:
        raise ValueError(f"solver must be one of {auto.SOLVERS}, got {model.solver!r}")
    if model.alpha is None:
        return None
    is_one = isinstance(model.alpha, numbers.Real)
    values = [model.alpha] if is_one else as_tensor(model.alpha, "alpha").flatten().tolist()
    if not values:
        raise ValueError("alpha must hold at least one value")
    return [as_positive(value, "alpha", or_zero=True) for value in values]


def describe(model: RidgeSettings) -> str:
    return (
        f"alpha={model.alpha}, normalized={model.normalized}, fit_intercept={model.fit_intercept}"
    )


@dataclass(frozen=True)
class RidgeSums(Sums):
    """The rows of one whole batch as they came, and else their `History`."""

    bulk: ClassVar[Names] = ("moments.xx",)
    rows: Data | History
    shape: tuple[int, ...]  # Of one row's targets.
    classes: Tensor  # Of a classifier's one-hot targets.
    has_intercept: bool
    alpha: float | None = None  # That of the last solve.
    total = mass = count = blocks = moments = KeyPath()  # The keys of `rows` in a state dict.

    @classmethod
    def of(cls, batch: Batch, y: Tensor, intercept: bool) -> "RidgeSums":
        targets = y.double().reshape(len(y), math.prod(y.shape[1:]))
        if len(y) and not targets.numel():
            raise ValueError(f"y must have at least one output, got {list(y.shape)}")
        data = Data(batch.rows, targets, batch.weights, intercept, batch.repeats)
        rows = data if batch.call is Call.WHOLE else History.of(data, batch.call is Call.STREAM)
        return cls(rows, tuple(y.shape[1:]), batch.classes, intercept)

    @property
    def history(self) -> History:
        assert isinstance(self.rows, History)
        return self.rows

    def __add__(self, other: "RidgeSums") -> "RidgeSums":
        if self.has_intercept != other.has_intercept:
            raise ValueError("fit_intercept must stay what it was for the rows so far")
        classes = union(self.classes, other.classes)
        first, second = self.over(classes), other.over(classes)
        if math.prod(first.shape) == math.prod(second.shape):
            return replace(
                first if len(first.rows) else second, rows=first.history + second.history
            )
        if len(first.rows) and len(second.rows):
            shapes = f"{list(first.shape)} and {list(second.shape)}"
            raise ValueError(f"y must have the same outputs throughout, got {shapes}")
        # An empty batch may not know the number of outputs.
        known, empty = (first, second) if len(first.rows) else (second, first)
        zeros = empty.history.mapped(lambda y: y.new_zeros(len(y), math.prod(known.shape)))
        return replace(known, rows=known.history + zeros)

    def over(self, classes: Tensor) -> "RidgeSums":
        if len(classes) == len(self.classes):
            return self
        rows = self.history.mapped(lambda y: widened(y.T, self.classes, classes).T)
        return replace(self, rows=rows, shape=(len(classes),), classes=classes)

    def compact(self, is_shared: bool) -> "RidgeSums":
        """Folding here frees the older moments before the solve needs their room."""
        if isinstance(self.rows, History) and (is_shared or self.rows.moments):
            return replace(self, rows=self.rows.folded())
        return self

    def to(self, device: torch.device) -> "RidgeSums":
        return self if self.classes.device == device else super().to(device)

    def tensors(self) -> dict[str, Tensor]:
        return flat.flattened(self.history) | {
            "shape": torch.tensor(self.shape, dtype=torch.int64, device="cpu"),
            "classes": self.classes.clone(),
            "has_intercept": torch.tensor(self.has_intercept, device="cpu"),
            "alpha": torch.tensor(
                [] if self.alpha is None else [self.alpha], dtype=torch.float64, device="cpu"
            ),
        }

    @classmethod
    def from_tensors(cls, tensors: Mapping[str, Tensor]) -> "RidgeSums":
        if any(tensors[name].is_floating_point() for name in ("shape", "classes", "count")):
            raise ValueError("their integers have become floats")
        shape, alpha = tuple(tensors["shape"].tolist()), next(iter(tensors["alpha"].tolist()), None)
        rows = flat.restored(tensors, math.prod(shape))
        return cls(rows, shape, tensors["classes"], bool(tensors["has_intercept"]), alpha)


def solve(
    model: RidgeSettings,
    sums: RidgeSums,
    shape: tuple[int, ...],
    *,
    targets: Callable[[Tensor], Tensor] | None = None,
    equations: Sequence[Block] = (),
) -> tuple[Fit, Problem]:
    """Minimises Σᵢ wᵢ ‖yᵢ − ⟨M, φ(xᵢ)⟩ − b‖² + α ⟨M, M⟩.

    Args:
        model: Gives α and the solver.
        sums: Of the rows.
        shape: Of one row's scores.
        targets: A linear map from the summed targets [n, k] to y.
        equations: Further rows, which have no say in α.
    """
    alphas = candidates(model)
    is_given = alphas is not None and len(alphas) == 1
    is_partial = isinstance(sums.rows, History) and sums.rows.sample is None
    if is_partial and not is_given:
        if sums.alpha is None:
            raise ValueError("alpha must be one number for partial_fit, until a fit has chosen it")
        alphas = [sums.alpha]
    history, solver = auto.prepared(sums.rows, equations, model.solver)
    posed = history.mapped(targets) if targets else history
    found = auto.solve(posed, alphas, solver)

    fit = Fit(found.vectors.reshape(*shape, -1), found.intercept.reshape(shape), history.centre)
    fit.tensors["_alpha"] = found.intercept.new_tensor(found.alpha)
    if found.left_out and (loo := found.left_out.by_row) is not None:
        fit.notes["loo_predictions"] = loo.to(model.weight.dtype).reshape(len(loo), *shape)
    if (is_given or is_partial or model.save_statistics) and not found.vectors.requires_grad:
        fit.statistics = replace(sums, rows=replace(history, sample=None), alpha=found.alpha)
    return fit, Problem(posed, solver, found)
