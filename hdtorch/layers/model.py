"""What every model shares: its inputs, its state, and the inverse transform that predicts."""

import copy
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor, nn

from hdtorch import _distributed
from hdtorch._inputs import as_rows, as_tensor, widen
from hdtorch._module import Module
from hdtorch._state import Roles
from hdtorch.encoders.wrapped import as_encoder
from hdtorch.layers import binarize

M = TypeVar("M", bound="Model")
NO_TARGETS = object()


class Sample(NamedTuple):
    """Checked training data: n rows, their targets, and float64 weights."""

    x: Tensor
    y: Tensor
    w: Tensor


class Model(Module):
    """A hypervector M and an intercept b, which score x as ⟨M, Δ(x)⟩ + b or ⟨M, φ(x)⟩ + b.

    A 1-bit model holds the packed signs of M and a scale in place of M.
    """

    _roles = Roles(exact=("bias",), learned=("weight", "bias", "_bits", "_scale", "_centre"))
    __jit_unused_properties__ = ["hypervector", "intercept_"]
    weight: Tensor  # M, [dim] or [k, dim]; empty before a fit and in a 1-bit model.
    bias: Tensor  # b, in the shape of one row's scores.
    _bits: Tensor
    _scale: Tensor
    _centre: Tensor  # The mean training row, which calibrates the 1-bit model.

    def __init__(self, encoder: nn.Module, normalized: bool, **config: Any) -> None:
        super().__init__(normalized=bool(normalized), **config)
        self.encoder = as_encoder(encoder)
        self.normalized = bool(normalized)
        self._follow(self.encoder)
        self._fitted = self._binary = False
        for name in self._roles.learned:
            dtype = torch.float64 if name in self._roles.exact else widen(self._like).dtype
            self.register_buffer(name, self._like.new_zeros(0, dtype=dtype))
        self._bits = self._bits.long()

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

    def forward(self, x: Tensor) -> Tensor:
        """Predicts for rows of x."""
        rows, shape = self._rows(x)
        return self._scores(rows).to(self._like.dtype).reshape(shape + list(self.bias.shape))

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
        clone = self._frozen_copy()
        with torch.no_grad():
            vectors = as_rows(self._vectors()).float()
            scale, bias = torch.ones_like(vectors[:, 0]), torch.zeros_like(self.bias)
            if x is not None:
                rows = self._sample(x, NO_TARGETS, None).x
                vectors, scale, bias = binarize.fine_tune(
                    self, rows, self._labels_for(y, rows), epochs
                )
            elif calibrate and self._binary:
                scale, bias = self._scale, self.bias
            elif calibrate:
                scale, bias = binarize.calibrate(self)
            bits = self._pack(vectors).reshape(*self.hypervector.shape[:-1], -1)
            clone._forget()
            clone._store(
                weight=vectors[0, :0], _centre=vectors[0, :0], _bits=bits, _scale=scale, bias=bias
            )
        return clone

    def trainable(self: M) -> M:
        """A copy whose hypervector and intercept are parameters, to go on by gradient descent."""
        self._require_fitted()
        clone = self._frozen_copy()
        vectors = self._vectors().detach().clone()
        clone._forget()
        clone._store(_bits=self._bits.new_zeros(0), _scale=self._scale[:0], weight=vectors)
        clone.weight, clone.bias = nn.Parameter(clone.weight), nn.Parameter(clone.bias)
        return clone

    # Prediction

    def _require_fitted(self) -> None:
        if not self._fitted:
            raise RuntimeError("this model is not fitted; call fit first")

    def _rows(self, x: Tensor) -> tuple[Tensor, list[int]]:
        self._require_fitted()
        return self.encoder.read_rows(x)

    def _vectors(self) -> Tensor:
        if not self._binary:
            return self.weight
        signs = self._unpack(self._bits, self.encoder.dim)
        return (as_rows(signs) * self._scale.unsqueeze(1)).reshape(signs.shape)

    def _expand(self, vectors: Tensor) -> Tensor:
        """From the rows of M to one vector for each score."""
        return vectors

    def _scores(self, x: Tensor) -> Tensor:
        """[n, k], for checked rows."""
        if self._binary:
            return self._finished(x, self.encoder.score_rows(x, as_rows(self._bits)) * self._scale)
        return self._finished(x, self.encoder.score_rows(x, as_rows(self.weight)))

    def _finished(self, x: Tensor, scores: Tensor) -> Tensor:
        if self.normalized:
            scores = scores / self.encoder.norm_rows(x).to(scores.dtype).unsqueeze(1)
        return scores + self.bias.reshape(-1)

    # Fitting

    def _encoders(self) -> list[nn.Module]:
        return [self.encoder]

    def _settings(self) -> object:
        """What ranks must agree on, beside their encoders."""
        return self._header.tolist()

    def _targets(self, y: Tensor) -> Tensor:
        return y.squeeze(1) if y.dim() == 2 else y

    def _labels_for(self, y: Any, rows: Tensor) -> Tensor | None:
        """The class indices that fine-tuning may learn from."""
        return None

    def _sample(self, x: Any, y: Any, sample_weight: Any, may_be_empty: bool = False) -> Sample:
        """Checks training data, and brings the model and the data to one device."""
        if isinstance(x, Tensor) and not x.is_cpu and x.device != self._like.device:
            self.to(x.device)
        device = self._like.device
        rows, shape = self.encoder.read_rows(x)
        if len(shape) != 1:
            raise ValueError(f"x must have one axis of rows, got the batch shape {shape}")
        rows, count = rows.to(device), len(rows)
        targets = rows.new_zeros(count, 0) if y is NO_TARGETS else as_tensor(y, "y").to(device)
        if targets.dim() not in (1, 2) or len(targets) != count:
            raise ValueError(f"y must be [{count}] or [{count}, k], got {list(targets.shape)}")
        w = torch.ones((), dtype=torch.float64, device=device).expand(count)
        if sample_weight is not None:
            w = as_tensor(sample_weight, "sample_weight").detach().to(device, torch.float64)
            w = w[:, 0] if w.shape == (count, 1) else w
            if w.shape != (count,):
                raise ValueError(f"sample_weight must be [{count}], got {list(w.shape)}")
            if not (w.isfinite() & (w >= 0)).all():
                raise ValueError("sample_weight must be finite and not negative")
        for name, values in (("y", targets), *([] if rows.is_cpu else [("x", rows)])):
            if values.numel() and not values.isfinite().all():
                raise ValueError(f"{name} holds NaN or infinity")
        if not may_be_empty:
            require_mass(float(count if sample_weight is None else w.sum()), count)
        return Sample(rows, targets if y is NO_TARGETS else self._targets(targets), w)

    def _shard(
        self,
        x: Any,
        y: Any,
        sample_weight: Any,
        group: Any,
        resume: bool,
        check: Callable[[Sample], None] = lambda sample: None,
    ) -> Sample:
        """`_sample` for a model that sums statistics over calls and over a process group."""

        def take() -> Sample:
            if resume and self._fitted and not self._resumable():
                raise RuntimeError(
                    "partial_fit cannot go on from this model, which no longer holds the "
                    "statistics of its rows; call fit"
                )
            sample = self._sample(
                x, y, sample_weight, group is not None or (resume and self._fitted)
            )
            check(sample)
            return sample

        sample = _distributed.together(take, group)
        _distributed.require_same(
            self._encoders(), (self._settings(), resume and self._fitted), group
        )
        if group is not None and not (resume and self._fitted):
            masses, counts = zip(
                *_distributed.gather((float(sample.w.sum()), len(sample.w)), group)
            )
            require_mass(sum(masses), sum(counts))
        return sample

    def _resumable(self) -> bool:
        return not self._binary

    def _forget(self) -> None:
        """Drops the statistics that only `partial_fit` needs."""

    def _learn(self, weight: Tensor, bias: Tensor | None, centre: Tensor, **more: Tensor) -> None:
        """Ends a fit. Nothing else changes the model, so a fit that fails leaves it as it was."""
        bias = weight.new_zeros(weight.shape[:-1]) if bias is None else bias
        if not (weight.to(self.weight.dtype).isfinite().all() and bias.isfinite().all()):
            raise ValueError("the fit overflowed; scale y and sample_weight down")
        empty = {"_bits": self._bits.new_zeros(0), "_scale": self._scale[:0]}
        self._store(weight=weight, bias=bias.double(), _centre=centre.detach(), **empty, **more)

    # State

    def _frozen_copy(self: M) -> M:
        clone = copy.deepcopy(self)
        for name in ("weight", "bias"):
            value = getattr(clone, name).detach()
            delattr(clone, name)
            clone.register_buffer(name, value)
        return clone

    def _refresh(self) -> None:
        self._binary = self._bits.numel() > 0
        self._fitted = self._binary or self.weight.numel() > 0

    def _score_count(self, state: Mapping[str, Tensor], vectors: int) -> int:
        return vectors

    def _flaw(self, state: Mapping[str, Tensor]) -> str:
        dim, weight, bits = self.encoder.dim, state["weight"], state["_bits"]
        stored, width = (bits, (dim + 63) // 64) if bits.numel() else (weight, dim)
        if stored.numel() == 0:
            return "its hypervector is empty" if state["bias"].numel() else ""
        if stored.dim() not in (1, 2) or stored.shape[-1] != width:
            return f"its hypervector has shape {tuple(stored.shape)}, which does not suit dim {dim}"
        count = stored.numel() // width
        if state["bias"].numel() != self._score_count(state, count):
            return "its hypervector and its intercept disagree in shape"
        if bits.numel() and (state["_scale"].shape != (count,) or weight.numel()):
            return "its bits and their scale disagree in shape"
        return "" if state["_centre"].shape in ((0,), (dim,)) else "_centre does not suit dim"


def require_mass(mass: float, count: int) -> None:
    if count == 0:
        raise ValueError("x must hold at least one row")
    if not mass > 0:
        raise ValueError("sample_weight must not be zero for every row")
