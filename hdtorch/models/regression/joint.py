"""The statistics of a joint distribution of x and y, and p(y | x) on a grid of cells."""

import math
import warnings
from collections.abc import Mapping
from dataclasses import dataclass

import torch
from torch import Tensor

from hdtorch.encoders.base import Encoder
from hdtorch.encoders.shared.domain import Side
from hdtorch.encoders.shared.points import Points
from hdtorch.models.fitting.sums import Sums

_CELLS_PER_SCALE, _LEAST_CELLS, _MOST_CELLS = 16, 64, 4096  # Judgements: resolution against time.


@dataclass(frozen=True)
class JointSums(Sums):
    joint: Tensor  # Σ w Δ(x) ⊗ Δ(y)
    prior: Tensor  # Σ w Δ(y)
    mass: Tensor
    low: Tensor  # With `high`, where p(y) is not zero.
    high: Tensor

    def __add__(self, other: "JointSums") -> "JointSums":
        sums = self.joint + other.joint, self.prior + other.prior, self.mass + other.mass
        return JointSums(*sums, self.low.minimum(other.low), self.high.maximum(other.high))

    def as_state(self, side: Side) -> dict[str, Tensor]:
        """The model's tensors, where `side` is the interval of the y encoder."""
        if not side.periodic:
            side = side.within(float(self.low), float(self.high))
        span, prior = self.mass.new_tensor([side.low, side.high]), self.prior / self.mass
        return {"_totals": self.mass, "_range": span, "_grid": _grid(side), "_prior": prior}

    @classmethod
    def recall(cls, state: Mapping[str, Tensor], encoder: Encoder) -> "JointSums":
        mass, (low, high) = state["_totals"], state["_range"]
        joint, prior = state["weight"].double() * mass, state["_prior"].double() * mass
        return cls(joint, prior, mass, low, high)

    @classmethod
    def flaw(cls, state: Mapping[str, Tensor], dim: int) -> str:
        shapes = [tuple(state[name].shape) for name in ("_totals", "_range", "_prior")]
        is_complete = shapes == [(), (2,), (dim,)] and state["_grid"].numel() >= _LEAST_CELLS
        return "" if is_complete else "its grid is cut short"


def bound_sum(a: Points, b: Points, weights: Tensor) -> Tensor:
    """Σ w a ⊗ b, [dim]."""
    total, dim = weights.new_zeros(a.encoder.dim), a.encoder.dim
    step = None if a.encoder.bipolar and b.encoder.bipolar else max(1, (1 << 22) // dim)
    for some in a.slices("transform", step):
        total += a[some].encoded().bind(b[some].encoded()).sum(weights[some, None])[0]
    return total


def y_range(y: Tensor, scale: float) -> tuple[Tensor, Tensor]:
    """The interval that kernels around y cover. For no y it is (∞, −∞), which adds nothing."""
    if len(y) == 0:
        return y.new_tensor(math.inf), y.new_tensor(-math.inf)
    return y.min() - scale, y.max() + scale


def _grid(side: Side) -> Tensor:
    """The centres of the cells."""
    span = side.length / side.scale
    cells = min(max(math.ceil(_CELLS_PER_SCALE * span), _LEAST_CELLS), _MOST_CELLS)
    if span > cells:
        warnings.warn(
            f"y spans {span:.3g} length scales, too many for the {cells} cells of p(y | x); "
            "remove far values, or raise the length scale of y_encoder",
            stacklevel=6,
        )
    return side.at((torch.arange(cells, dtype=torch.float64, device="cpu") + 0.5) / cells)


def above_noise(raw: Tensor, noise: Tensor) -> Tensor:
    """Hysteresis thresholding of [n, G]: keeps each run of cells above 1σ that somewhere passes 4σ.

    One threshold would keep the noise, or cut the tails off true peaks. Both levels are judgements.
    """
    level = (raw / (noise + 1e-30)).detach()
    weak = level > 1
    runs = torch.logical_not(weak).long().cumsum(1)
    peaks = torch.constant_pad_nd(torch.zeros_like(level), [0, 1])
    peaks = peaks.scatter_reduce(1, runs, level, "amax")
    return raw * (weak & (peaks.gather(1, runs) > 4))


def normalise(masses: Tensor, prior: Tensor) -> Tensor:
    """Scales each row to sum to 1, with a little of the prior mixed in. That keeps log_prob finite,
    and fills rows that are all zero. The shares are judgements, too small to move the mean."""
    prior = (prior + 1e-6 * prior.mean() + 1e-30).to(torch.float64)
    masses = masses + (1e-4 * masses.sum(1, keepdim=True) + 1e-30) * (prior / prior.sum())
    return masses / masses.sum(1, keepdim=True)
