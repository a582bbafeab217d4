"""The statistics and the solve that the ridge regressor and the ridge classifier share."""

import math
import numbers
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Protocol

import torch
from torch import Tensor, nn

from hdtorch._core.inputs import as_positive, as_tensor
from hdtorch._core.modes import without_autocast
from hdtorch._core.state.key_paths import KeyPath
from hdtorch._core.state.roles import Names
from hdtorch.models.fitting.batch import Batch, Call
from hdtorch.models.fitting.classifier import pad_classes, union
from hdtorch.models.fitting.fit import Fit
from hdtorch.models.fitting.sums import Sums
from hdtorch.solvers import auto, flat
from hdtorch.solvers.factor import Alphas
from hdtorch.solvers.history import History
from hdtorch.solvers.posterior import Problem
from hdtorch.solvers.problem import Block, Data

Alpha = float | Sequence[float] | Tensor | None
PROPERTIES = ("alpha_", "loo_predictions")  # Of both models. TorchScript must not compile them.


class RidgeSettings(Protocol):
    """The arguments of a ridge model, which it holds as attributes."""

    alpha: Alpha
    normalized: bool
    fit_intercept: bool
    solver: str
    save_statistics: bool
    weight: Tensor


def candidates(model: RidgeSettings) -> list[float] | None:
    """Checks the settings, and returns the α to choose from, or None to search."""
    if model.solver not in auto.SOLVERS:
        raise ValueError(f"solver must be one of {auto.SOLVERS}, got {model.solver!r}")
    if model.alpha is None:
        return None
    is_one = isinstance(model.alpha, numbers.Real)
    values = [model.alpha] if is_one else as_tensor(model.alpha, "alpha").flatten().tolist()
    if not values:
        raise ValueError("alpha must hold at least one value")
    return [as_positive(value, "alpha", or_zero=True) for value in values]


def tracks_alpha(self: RidgeSettings) -> bool:
    """Whether α needs a gradient. It is `_tracks_settings` of both ridge models."""
    return isinstance(self.alpha, Tensor) and self.alpha.requires_grad and torch.is_grad_enabled()


def extra_repr(self: RidgeSettings) -> str:
    """The method of that name of both ridge models."""
    return f"alpha={self.alpha}, normalized={self.normalized}, fit_intercept={self.fit_intercept}"


def fitted_alpha(model: nn.Module) -> float:
    """The α of the last fit."""
    if not (alpha := model.get_buffer("_alpha")).numel():
        raise AttributeError("alpha_")
    return float(alpha)


@dataclass(frozen=True)
class DeferredLeftOut:
    """The `loo_predictions` of a large fit, which left out only a sample of its rows."""

    problem: Problem
    dtype: torch.dtype
    shape: tuple[int, ...]

    def compute(self) -> Tensor:
        history, alphas = self.problem.history, [self.problem.solution.alpha]
        with torch.inference_mode(False), torch.no_grad(), without_autocast():
            left_out = auto.solve(history, alphas, self.problem.solver, in_full=True).left_out
            assert left_out is not None and left_out.by_row is not None
            return left_out.by_row.to(self.dtype).reshape(-1, *self.shape)

    def __deepcopy__(self, memo: dict[int, Any]) -> "DeferredLeftOut":
        return self

    def __reduce_ex__(self, protocol: Any) -> Any:
        """A pickle holds the predictions, which are far smaller than the problem."""
        return self.compute().__reduce_ex__(protocol)


def _get_left_out(model: nn.Module) -> Tensor | None:
    if isinstance(held := vars(model)["loo_predictions"], DeferredLeftOut):
        _set_left_out(model, held := held.compute())
    return held


def _set_left_out(model: nn.Module, value: Any) -> None:
    vars(model)["loo_predictions"] = value


loo_predictions = property(
    _get_left_out,
    _set_left_out,
    doc="Each training row's scores as if it were left out. A large fit makes them on first use.",
)


@dataclass(frozen=True)
class RidgeSums(Sums):
    """A ridge model's rows: not yet encoded if they are one whole batch, and else a `History`."""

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
        first, second = self.with_classes(classes), other.with_classes(classes)
        known, rest = (first, second) if len(first.rows) else (second, first)
        outputs = math.prod(known.shape)
        if math.prod(rest.shape) == outputs:
            return replace(known, rows=first.history + second.history)
        if len(rest.rows):
            shapes = f"{list(first.shape)} and {list(second.shape)}"
            raise ValueError(f"y must have the same outputs throughout, got {shapes}")
        # An empty batch may not know the number of outputs.
        zeros = rest.history.mapped(lambda y: y.new_zeros(len(y), outputs))
        return replace(known, rows=known.history + zeros)

    def with_classes(self, classes: Tensor) -> "RidgeSums":
        if len(classes) == len(self.classes):
            return self
        rows = self.history.mapped(lambda y: pad_classes(y.T, self.classes, classes).T)
        return replace(self, rows=rows, shape=(len(classes),), classes=classes)

    def compact(self, is_shared: bool) -> "RidgeSums":
        """Folding here frees the older moments before the solve needs their room."""
        if isinstance(self.rows, History) and (is_shared or self.rows.moments):
            return replace(self, rows=self.rows.folded())
        return self

    def to(self, device: torch.device) -> "RidgeSums":
        return self if self.classes.device == device else super().to(device)

    def tensors(self) -> dict[str, Tensor]:
        alphas = [] if self.alpha is None else [self.alpha]
        return flat.flattened(self.history) | {
            "shape": torch.tensor(self.shape, dtype=torch.int64, device="cpu"),
            "classes": self.classes.clone(),
            "has_intercept": torch.tensor(self.has_intercept, device="cpu"),
            "alpha": torch.tensor(alphas, dtype=torch.float64, device="cpu"),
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
        equations: Further rows, which play no part in the choice of α.
    """
    alphas: Alphas = candidates(model)
    is_alpha_fixed = alphas is not None and len(alphas) == 1
    is_partial = isinstance(sums.rows, History) and sums.rows.sample is None
    if is_partial and not is_alpha_fixed:
        if sums.alpha is None:
            raise ValueError("alpha must be one number for partial_fit, until a fit has chosen it")
        alphas = [sums.alpha]
    data = (sums.rows.points.x, sums.rows.y) if isinstance(sums.rows, Data) else ()
    are_rows_tracked = torch.is_grad_enabled() and any(t.requires_grad for t in data)
    with torch.set_grad_enabled(are_rows_tracked):
        history, solver = auto.prepared(sums.rows, equations, model.solver)
    if tracks_alpha(model):
        if is_alpha_fixed and solver != "cg":
            alphas = [as_tensor(model.alpha, "alpha").reshape(())]
        else:
            message = 'alpha gets no gradient, which needs one value and a solver other than "cg"'
            warnings.warn(message, stacklevel=5)
    mapped = history.mapped(targets) if targets else history
    found = auto.solve(mapped, alphas, solver)

    fit = Fit(found.vectors.reshape(*shape, -1), found.intercept.reshape(shape), history.centre)
    fit.tensors["_alpha"] = found.intercept.new_tensor(found.alpha)
    problem = Problem(mapped, solver, found)
    has_every_row = history.sample and (history.sample.stride or not history.moments)
    if found.left_out and (loo := found.left_out.by_row) is not None:
        fit.notes["loo_predictions"] = loo.to(model.weight.dtype).reshape(len(loo), *shape)
    elif found.left_out and has_every_row:
        fit.notes["loo_predictions"] = DeferredLeftOut(problem, model.weight.dtype, shape)
    keeps_statistics = is_alpha_fixed or is_partial or model.save_statistics
    if keeps_statistics and not (are_rows_tracked and found.vectors.requires_grad):
        fit.statistics = replace(sums, rows=replace(history, sample=None), alpha=found.alpha)
    return fit, problem
