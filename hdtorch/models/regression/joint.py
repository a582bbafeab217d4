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

_CELLS_A_SCALE, _LEAST_CELLS, _MOST_CELLS = 16, 64, 4096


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
        """For a y that lies on this side."""
        if not side.periodic:
            side = side.within(float(self.low), float(self.high))
        span, prior = self.mass.new_tensor([side.low, side.high]), self.prior / self.mass
        return {"_totals": self.mass, "_range": span, "_grid": _grid(side), "_prior": prior}

    @classmethod
    def recall(cls, state: Mapping[str, Tensor], encoder: Encoder) -> "JointSums":
        mass, (low, high) = state["_totals"], state["_range"]
        return cls(
            state["weight"].double() * mass, state["_prior"].double() * mass, mass, low, high
        )

    @classmethod
    def flaw(cls, state: Mapping[str, Tensor], dim: int) -> str:
        shapes = [tuple(state[name].shape) for name in ("_totals", "_range", "_prior")]
        whole = shapes == [(), (2,), (dim,)] and state["_grid"].numel() >= _LEAST_CELLS
        return "" if whole else "its grid is cut short"


def bound_sum(a: Points, b: Points, weights: Tensor) -> Tensor:
    """Σ w a ⊗ b, [dim]."""
    total, dim = weights.new_zeros(a.encoder.dim), a.encoder.dim
    step = None if a.encoder.bipolar and b.encoder.bipolar else max(1, (1 << 22) // dim)
    for some in a.slices("transform", step):
        total += a[some].encoded().bind(b[some].encoded()).sum(weights[some, None])[0]
    return total


def reach(y: Tensor, scale: float) -> tuple[Tensor, Tensor]:
    """The ends of the stretch that kernels around y cover. Of no y, they have changed places."""
    if len(y) == 0:
        return y.new_tensor(math.inf), y.new_tensor(-math.inf)
    return y.min() - scale, y.max() + scale


def _grid(side: Side) -> Tensor:
    """The middles of the cells."""
    span = side.length / side.scale
    cells = min(max(math.ceil(_CELLS_A_SCALE * span), _LEAST_CELLS), _MOST_CELLS)
    if span > cells:
        warnings.warn(
            f"y spans {span:.3g} length scales, too many for the {cells} cells of p(y | x); "
            "remove far values, or raise the length scale of y_encoder",
            stacklevel=6,
        )
    return side.at((torch.arange(cells, dtype=torch.float64, device="cpu") + 0.5) / cells)


def above_noise(raw: Tensor, noise: Tensor) -> Tensor:
    """Keeps each run of cells above one noise level that somewhere reaches four, [n, G].

    A plain threshold would either keep the floor, or cut off the tails of the true peaks.
    """
    level = (raw / (noise + 1e-30)).detach()
    weak = level > 1
    runs = torch.logical_not(weak).long().cumsum(1)
    peaks = torch.constant_pad_nd(torch.zeros_like(level), [0, 1])
    peaks = peaks.scatter_reduce(1, runs, level, "amax")
    return raw * (weak & (peaks.gather(1, runs) > 4))


def with_trace_of(masses: Tensor, prior: Tensor) -> Tensor:
    """Each row scaled to sum to 1, with a trace of the prior. That keeps log_prob finite, and takes
    over where nothing else is left."""
    prior = (prior + 1e-6 * prior.mean() + 1e-30).to(torch.float64)
    masses = masses + (1e-4 * masses.sum(1, keepdim=True) + 1e-30) * (prior / prior.sum())
    return masses / masses.sum(1, keepdim=True)
