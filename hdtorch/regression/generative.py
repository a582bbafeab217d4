import math
import warnings
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor, nn

from hdtorch import _distributed
from hdtorch._state import Roles
from hdtorch.distributions.grid import GridDistribution
from hdtorch.encoders.independence import require_independent
from hdtorch.encoders.interval import IntervalEncoder
from hdtorch.encoders.points import Points
from hdtorch.layers.model import Model, Sample
from hdtorch.measure.domain import as_box


class GenerativeRegressor(Model):
    """The transform of the joint distribution, P̂ = Σᵢ wᵢ Δ(xᵢ) ⊗ Δ(yᵢ) / Σᵢ wᵢ.

    It predicts the whole of p(y | x) ∝ ⟨P̂ ⊗ Δ(x), Δ(y)⟩, with the noise floor removed, and
    `forward` gives its mean. Where nothing rises above the noise, that is the marginal of y.

    Args:
        x_encoder: Any encoder.
        y_encoder: An `IntervalEncoder` of the same dim, with another seed.

    >>> import hdtorch as hd
    >>> encoders = [hd.IntervalEncoder(0, 1, 0.1, 20_000, seed=seed) for seed in (0, 1)]
    >>> x = torch.linspace(0, 1, 200)
    >>> model = GenerativeRegressor(*encoders).fit(x, 1 - x)
    >>> model.predict_distribution([0.3]).mean.round(decimals=1)
    tensor([0.7000])
    """

    __jit_unused_properties__ = [*Model.__jit_unused_properties__, "x_encoder"]
    _roles = Roles(
        exact=("_totals", "_range", "_grid"), learned=("_totals", "_range", "_grid", "_prior")
    )
    _totals: Tensor  # The total weight.
    _range: Tensor  # Where p(y) is not zero.
    _grid: Tensor
    _prior: Tensor  # The transform of the marginal of y.

    def __init__(self, x_encoder: nn.Module, y_encoder: IntervalEncoder) -> None:
        super().__init__(x_encoder, True)
        if not isinstance(y_encoder, IntervalEncoder):
            raise TypeError(f"y_encoder must be an IntervalEncoder, got {type(y_encoder).__name__}")
        require_independent([self.encoder, y_encoder])
        self.y_encoder = y_encoder

    @property
    def x_encoder(self) -> nn.Module:
        return self.encoder

    def fit(
        self, x: Any, y: Any, sample_weight: Any = None, *, process_group: Any = None
    ) -> "GenerativeRegressor":
        """With a process group, each rank passes its shard."""
        return self._fit(x, y, sample_weight, process_group, False)

    def partial_fit(
        self, x: Any, y: Any, sample_weight: Any = None, *, process_group: Any = None
    ) -> "GenerativeRegressor":
        """Adds rows."""
        return self._fit(x, y, sample_weight, process_group, True)

    def forward(self, x: Tensor) -> Tensor:
        """The mean of p(y | x)."""
        rows, shape = self._rows(x)
        return (self._masses(rows) * self._grid).sum(1).to(self._like.dtype).reshape(shape)

    def predict_distribution(self, x: Any) -> GridDistribution:
        """p(y | x), with mean, mode, variance, log_prob, cdf, icdf and sample."""
        rows, shape = self._rows(x)
        masses = self._masses(rows).reshape(*shape, len(self._grid))
        return GridDistribution(masses, self._range[0], self._range[1], self.weight.dtype)

    def binarize(self, calibrate: bool = True, **data: Any) -> "GenerativeRegressor":  # type: ignore[override]
        """A copy with the 1-bit model [P̂]. It needs no data, since p(y | x) has no scale."""
        return super().binarize(calibrate)

    def _masses(self, x: Tensor) -> Tensor:
        """p(y | x) in each cell of the grid, [n, G]."""
        joint = self._vectors()
        codes = self.y_encoder._dense(self._grid).to(joint.dtype)
        codes = codes / self.y_encoder.norm_rows(self._grid).to(joint.dtype).unsqueeze(1)
        raw = self.encoder.score_rows(x, joint * codes)
        energy = self.encoder.squared_norm(x, False)
        spread = codes.square().mean(1) / self.encoder.dim
        masses = _above_noise(raw, (joint.square().mean() * energy.unsqueeze(1) * spread).sqrt())
        prior = (codes * self._prior).mean(1).unsqueeze(0)
        prior = _above_noise(prior, (self._prior.square().mean() * spread).sqrt())
        prior = (prior + 1e-6 * prior.mean() + 1e-30).to(torch.float64)
        # A trace of the marginal keeps log_prob finite, and takes over where nothing else is left.
        masses = masses + (1e-4 * masses.sum(1, keepdim=True) + 1e-30) * (prior / prior.sum())
        return masses / masses.sum(1, keepdim=True)

    def _encoders(self) -> list[nn.Module]:
        return [self.encoder, self.y_encoder]

    def _check_targets(self, sample: Sample) -> None:
        if sample.y.numel() != len(sample.y):
            raise ValueError(f"y must have one output, got {list(sample.y.shape)}")
        if not as_box(self.y_encoder.input_domain()).contains(sample.y).all():
            raise ValueError("y holds a value outside the bounds of y_encoder")

    def _joint_sum(self, x: Tensor, y: Tensor, w: Tensor) -> Tensor:
        total = w.new_zeros(self.encoder.dim)
        packed = self.encoder.bipolar and self.y_encoder.bipolar
        step = self.encoder.chunk_rows() if packed else max(1, (1 << 22) // self.encoder.dim)
        for xs, ys, ws in zip(x.split(step), y.split(step), w.split(step)):
            a, b = (
                Points(self.encoder, xs, True).encoded(),
                Points(self.y_encoder, ys, True).encoded(),
            )
            total += a.bind(b).sum(ws[:, None])[0]
        return total

    @torch.no_grad()
    def _fit(
        self, x: Any, y: Any, sample_weight: Any, group: Any, resume: bool
    ) -> "GenerativeRegressor":
        x, y, w = self._shard(x, y, sample_weight, group, resume, self._check_targets)
        y, side = y.flatten().double(), as_box(self.y_encoder.input_domain()).sides[0]
        joint = _distributed.together(lambda: self._joint_sum(x, y, w), group)
        prior, mass = Points(self.y_encoder, y, True).sum(w[:, None])[0], w.sum()
        _distributed.add_up([joint, prior, mass], group)
        ends = [float(end) for end in y[w > 0].aminmax()] if w.any() else []
        ends = [
            end + reach
            for some in _distributed.gather(ends, group)
            for end, reach in zip(some, (-side.scale, side.scale))
        ]
        if resume and self._fitted:
            joint, prior = joint + self.weight * self._totals, prior + self._prior * self._totals
            mass, ends = mass + self._totals, ends + self._range.tolist()
        if not side.periodic:
            side = side.within(min(ends), max(ends))
        cells = min(max(math.ceil(16 * side.length / side.scale), 64), 4096)
        if side.length / cells > side.scale:
            warnings.warn(
                f"y spans {side.length / side.scale:.3g} length scales, too many for the {cells} "
                "cells of p(y | x); remove far values, or raise the length scale of y_encoder",
                stacklevel=4,
            )
        grid = side.at((torch.arange(cells, dtype=torch.float64) + 0.5) / cells)
        span = w.new_tensor([side.low, side.high])
        self._learn(
            joint / mass, None, w[:0], _totals=mass, _range=span, _grid=grid, _prior=prior / mass
        )
        return self

    def _flaw(self, state: Mapping[str, Tensor]) -> str:
        shapes = [tuple(state[name].shape) for name in ("_totals", "_range", "_prior")]
        whole = shapes == [(), (2,), (self.encoder.dim,)] and state["_grid"].numel() >= 64
        return (
            super()._flaw(state) if whole or not state["bias"].numel() else "its grid is cut short"
        )


def _above_noise(raw: Tensor, noise: Tensor) -> Tensor:
    """Keeps each run of cells above one noise level that somewhere reaches four, [n, G].

    A plain threshold would either keep the floor, or cut off the tails of the true peaks.
    """
    level = (raw / (noise + 1e-30)).detach()
    weak = level > 1
    runs = torch.logical_not(weak).long().cumsum(1)
    peaks = torch.constant_pad_nd(torch.zeros_like(level), [0, 1]).scatter_reduce(
        1, runs, level, "amax"
    )
    return raw * (weak & (peaks.gather(1, runs) > 4))
