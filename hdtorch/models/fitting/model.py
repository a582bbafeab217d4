"""What every model shares: its state, the inverse transform that predicts, and its way to a fit."""

import copy
from collections.abc import Collection, Iterable, Mapping
from typing import Any, TypeVar

import torch
from torch import Tensor, nn

from hdtorch._core.inputs import as_rows, widen
from hdtorch._core.modes import keeping_autocast, without_autocast
from hdtorch._core.state.roles import Names, Roles
from hdtorch._module import Module
from hdtorch.encoders.shared.inputs import Flat
from hdtorch.encoders.shared.points import Points
from hdtorch.encoders.shared.wrapped import as_encoder
from hdtorch.models.fitting import driver, one_bit
from hdtorch.models.fitting.additive import is_additive
from hdtorch.models.fitting.batch import Batch, Call, Given, checked
from hdtorch.models.fitting.fit import Fit, flaw
from hdtorch.models.fitting.sums import Sums

M = TypeVar("M", bound="Model")
_SAVED = "_statistics."  # In a state dict, before the names of saved statistics.


class Model(Module):
    """A hypervector M and an intercept b, which score x as ⟨M, Δ(x)⟩ + b or ⟨M, φ(x)⟩ + b.

    A model writes `statistics(batch)`, which gives `Sums`, and `solve(sums)`, which gives a `Fit`.
    One that needs all its rows at once writes `solve(batch)` alone. Neither changes the model, so a
    fit that fails leaves it as it was. A 1-bit model holds the packed signs of M and a scale.
    """

    __jit_unused_properties__ = ["hypervector", "intercept_"]
    __jit_ignored_attributes__ = ["_statistics", "alpha", "loo_predictions"]
    _roles = Roles(
        constant=("_bits",),
        exact=("bias",),
        learned=("weight", "bias", "_bits", "_scale", "_centre"),
    )
    _sums_kind: type[Sums] = Sums  # A model that names none has its sums kept in memory.
    _fleeting: Names = ()  # Notes that go with the statistics.
    _is_differentiable = False
    save_statistics = False
    weight: Tensor  # M; empty before a fit and in a 1-bit model.
    bias: Tensor  # b, in the shape of one row's scores.
    _bits: Tensor
    _scale: Tensor
    _centre: Tensor

    def __init__(self, encoder: nn.Module, normalized: bool = False, **config: Any) -> None:
        super().__init__(normalized=bool(normalized), **config)
        self.encoder = as_encoder(encoder)
        self.normalized = bool(normalized)
        self._follow(self.encoder)
        for name in self._roles.learned:
            dtype = torch.float64 if name in self._roles.exact else widen(self._like).dtype
            self.register_buffer(name, self._like.new_zeros(0, dtype=dtype))
        self._unfit()

    def _unfit(self) -> None:
        """Empties all that a fit sets. The constants among it hold integers, unless `exact` too."""
        empty = {}
        for name in self._roles.learned:
            holds_integers = name in self._roles.constant and name not in self._roles.exact
            dtype = torch.int64 if holds_integers else torch.float64
            empty[name] = torch.zeros(0, dtype=dtype, device="cpu")
        self._store(**empty)
        self._statistics: Sums | None = None

    def reset_parameters(self) -> None:
        """Resets the encoder's parameters. A fit stays, unless the encoder has any, or `to_empty`
        has erased it."""
        super().reset_parameters()
        if self.encoder.learnable:
            self._initialize_tensors(self._roles.learned)

    def _initialize_tensors(self, names: Collection[str]) -> None:
        if any(name in self._roles.learned for name in names):
            self._unfit()
            self._forget()

    def __dir__(self) -> list[str]:
        lacking = () if is_additive(type(self)) else ("partial_fit", "fit_batches")
        return [name for name in super().__dir__() if name not in lacking]

    @property
    def hypervector(self) -> Tensor:
        """What was learned, [dim] or [k, dim]. That of a 1-bit model is ±1."""
        if not self._fitted:
            raise AttributeError("hypervector")
        if self._binary:
            return self._unpack(self._bits, self.encoder.dim).to(self.weight.dtype)
        return self.weight

    @property
    def intercept_(self) -> Tensor:
        """b, with one number for each score."""
        return self.bias

    # Prediction

    def forward(self, x: Tensor) -> Tensor:
        """Predicts for rows of x."""
        rows, shape = self._rows(x)
        return self._scores(rows).to(self._like.dtype).reshape(shape + list(self.bias.shape))

    def _require_fitted(self) -> None:
        if not self._fitted:
            raise RuntimeError("this model is not fitted; call fit first")

    def _rows(self, x: Tensor) -> Flat:
        self._require_fitted()
        return self.encoder.read_rows(x)

    def _vectors(self) -> Tensor:
        """M as it predicts: for a 1-bit model, the scaled signs."""
        if not self._binary:
            return self.weight
        signs = self._unpack(self._bits, self.encoder.dim)
        return (as_rows(signs) * self._scale.unsqueeze(1)).reshape(signs.shape)

    def _expand(self, vectors: Tensor) -> Tensor:
        """From the rows of M to one vector for each score."""
        return vectors

    def _plain_scores(self, x: Tensor) -> Tensor:
        """⟨M, φ(x)⟩, [n, k]."""
        if self._binary:
            return self.encoder.score_rows(x, as_rows(self._bits)) * self._scale
        return self.encoder.score_rows(x, as_rows(self.weight))

    def _scores(self, x: Tensor) -> Tensor:
        scores = self._plain_scores(x)
        if self.normalized:
            scores = scores / self.encoder.norm_rows(x).to(scores.dtype).unsqueeze(1)
        return scores + self.bias.reshape(-1)

    # Fitting

    def solve(self, sums: Any) -> Fit:
        """From the statistics of the rows to what the model learns. `fit` calls it."""
        raise NotImplementedError

    def _fit(self: M, data: Iterable[Given], call: Call, group: Any, **options: Any) -> M:
        """Behind `fit`, `fit_batches` and `partial_fit`. The options go to `solve`."""
        adds_up = is_additive(type(self))
        if group is not None and not adds_up:
            raise ValueError(f"a {self._kind()} needs all its rows at once, in one process")
        call = Call.STREAM if call is Call.WHOLE and group is not None else call
        tracks = call is Call.WHOLE and self._is_differentiable and torch.is_grad_enabled()
        tracks = tracks and any(given.requires_grad for given in data)
        data = keeping_autocast(data)  # A user's generator may run a network.
        with torch.set_grad_enabled(tracks), without_autocast():
            sums = driver.summed(
                self,
                (self._batch(given, call) for given in data),
                getattr(self, "statistics", lambda batch: batch),
                self._past if call is Call.PARTIAL else lambda: None,
                group,
            )
            fit = self.solve(sums, **options)
            if adds_up and self._sums_kind is Sums:
                fit.statistics = sums
            self._learn(fit)
        return self

    def _batch(self, given: Given, call: Call) -> Batch:
        return checked(given, self._points(given.x), call)

    def _points(self, x: Any) -> Points:
        """Checks training rows, and brings them and the model to one device."""
        if isinstance(x, Tensor) and not x.is_cpu and x.device != self._like.device:
            self.to(x.device)
        if self._like.is_meta:
            raise ValueError(
                "a fit needs values, and the meta device has none. Build the model there unfitted, "
                "and call to_empty and then fit or load_state_dict"
            )
        rows, shape = self.encoder.read_rows(x)
        if len(shape) != 1:
            raise ValueError(f"x must have one axis of rows, got the batch shape {shape}")
        return Points(self.encoder, rows.to(self._like.device), self.normalized)

    def _past(self) -> Sums | None:
        """The statistics of the rows so far."""
        if not self._fitted or self._statistics is not None:
            return self._statistics
        past = None if self._binary else self._sums_kind.recall(self._own_state(), self.encoder)
        if past is None:
            raise RuntimeError(
                "partial_fit cannot go on from this model, which no longer holds the statistics "
                "of its rows; call fit. A ridge model keeps them with save_statistics=True"
            )
        return past

    def _learn(self, fit: Fit) -> None:
        """The only step of a fit that changes the model."""
        self._store(**fit.as_state(self.weight.dtype))
        self._forget()
        self._statistics = fit.statistics
        for name, value in fit.notes.items():
            setattr(self, name, value)

    def _forget(self) -> None:
        self._statistics = None
        for name in self._fleeting:
            setattr(self, name, None)

    def drop_statistics(self: M) -> M:
        """Frees what only `partial_fit` needs, and any `loo_predictions`. Returns the model."""
        self._store(**{name: getattr(self, name).new_zeros(0) for name in self._sums_kind.spare})
        self._forget()
        return self

    # Copies

    def binarize(
        self: M, calibrate: bool = True, *, x: Any = None, y: Any = None, epochs: int = 20
    ) -> M:
        """A copy with the 1-bit model [M], stored packed.

        Args:
            calibrate: Whether to fit a scale and a bias; False gives the paper's plain sign.
            x: Rows on which to fine-tune the bits, through the sign, to this model's scores.
            y: A classifier's labels for those rows, which it then learns as well.
            epochs: Passes over x.
        """
        self._require_fitted()
        with torch.no_grad(), without_autocast():
            real = one_bit.Real(as_rows(self._vectors()), self.bias, self._centre, self._expand)
            if isinstance(x, one_bit.Encoded):  # An estimator's texts, which are too sparse for φ.
                teacher = x.rows.score(real.vectors) + self.bias
                small = one_bit.fine_tuned(real, x, teacher, epochs)
            elif x is not None:
                points = self._points(x)
                labels = self._labels_for(points.x, y)
                data = one_bit.Encoded(one_bit.held(points), labels)
                small = one_bit.fine_tuned(real, data, self._scores(points.x), epochs)
            elif calibrate and self._binary:
                small = one_bit.OneBit(real.vectors, self._scale.clone(), self.bias.clone())
            else:
                small = one_bit.calibrated(real) if calibrate else one_bit.plain(real)
            signs, restated = small.signs.view_as(self.hypervector), self._restated(small.vectors)
            return self._copy(Fit(signs, small.bias, bit_scale=small.scale, tensors=restated))

    def trainable(self: M) -> M:
        """A copy whose hypervector and intercept are parameters, to go on by gradient descent."""
        self._require_fitted()
        vectors, bias = self._vectors().detach().clone(), self.bias.detach().clone()
        clone = self._copy(Fit(vectors, bias, self._centre.clone()))
        clone.weight, clone.bias = nn.Parameter(clone.weight), nn.Parameter(clone.bias)
        return clone

    def _labels_for(self, rows: Tensor, y: Any) -> Tensor | None:
        """The class indices that fine-tuning may learn from."""
        return None

    def _restated(self, vectors: Tensor) -> dict[str, Tensor]:
        """The tensors that must change with M, when it becomes these vectors."""
        return {}

    def _copy(self: M, fit: Fit) -> M:
        spared = (self._statistics, *(getattr(self, name) for name in self._fleeting))
        clone = copy.deepcopy(self, dict.fromkeys(map(id, spared))).drop_statistics()
        for name in ("weight", "bias"):  # Parameters no more.
            value = getattr(clone, name).detach()
            delattr(clone, name)
            clone.register_buffer(name, value)
        return with_fit(clone, fit)

    # State

    def _refresh(self) -> None:
        self._binary = self._guarded_constants.values["_bits"].numel() > 0
        self._fitted = self._binary or self.weight.numel() > 0

    def _save_to_state_dict(self, destination: dict[str, Any], prefix: str, *args: Any) -> None:  # type: ignore[override]
        super()._save_to_state_dict(destination, prefix, *args)
        if self.save_statistics and self._statistics is not None:
            for name, tensor in self._statistics.tensors().items():
                # A moving average in place would ruin the integers.
                is_lent = tensor.is_floating_point()
                destination[prefix + _SAVED + name] = tensor if is_lent else tensor.clone()

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any) -> None:  # type: ignore[override]
        start, (*_, errors) = prefix + _SAVED, args
        saved = {k.removeprefix(start): v for k, v in state_dict.items() if k.startswith(start)}
        try:
            statistics = self._sums_kind.loaded(saved) if saved else None
        except (AttributeError, KeyError, TypeError, ValueError) as error:
            errors.append(
                f"cannot load {prefix}{self._kind()}: its statistics are damaged: {error}. "
                f"If the state was averaged, leave out the keys that start with {start!r}"
            )
            return
        rest = {k: v for k, v in state_dict.items() if not k.startswith(start)}
        known = len(errors)
        super()._load_from_state_dict(rest, prefix, *args)
        if len(errors) == known:
            self._forget()
            self._statistics = statistics

    def _scores_a_vector(self, state: Mapping[str, Tensor]) -> int:
        return 1

    def _flaw(self, state: Mapping[str, Tensor]) -> str:
        if not (state["weight"].numel() or state["_bits"].numel()):
            return "its hypervector is empty" if state["bias"].numel() else ""
        dim = self.encoder.dim
        return flaw(state, dim, self._scores_a_vector(state)) or self._sums_kind.flaw(state, dim)


def with_fit(model: M, fit: Fit) -> M:
    """The model, holding what was solved for outside it."""
    model._learn(fit)
    return model
