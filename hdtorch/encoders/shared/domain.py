"""Domains with a measure, and quadrature over them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

MOST_NODES = 1 << 17  # Like the nodes per length scale below, a judgement of time and accuracy.


@dataclass(frozen=True)
class Side:
    """One column: an interval with its length scale, or the integers from `low` to `high`."""

    low: float
    high: float
    scale: float = 1.0
    discrete: bool = False
    periodic: bool = False
    gaps: tuple[tuple[float, float], ...] = ()  # What is left out of an interval, in rising order.

    @property
    def length(self) -> float:
        lows, highs = self._pieces()
        return sum(high - low for low, high in zip(lows, highs)) + self.discrete

    def within(self, low: float, high: float) -> "Side":
        return replace(self, low=max(self.low, low), high=min(self.high, high))

    def at(self, share: Tensor) -> Tensor:
        """The points at these fractions, in [0, 1), of its length."""
        offset = share * self.length
        if not self.gaps:
            return self.low + (offset.floor() if self.discrete else offset)
        lows, highs = share.new_tensor(self._pieces())
        starts = (highs - lows).cumsum(0) - (highs - lows)
        which = torch.searchsorted(starts, offset.contiguous(), right=True) - 1
        return lows[which] + (offset - starts[which])

    def _pieces(self) -> tuple[list[float], list[float]]:
        return [self.low, *(b for _, b in self.gaps)], [*(a for a, _ in self.gaps), self.high]


@dataclass(frozen=True)
class Box:
    """A product of intervals, under Lebesgue measure, and symbols, under the counting measure."""

    sides: Sequence[Side]

    @property
    def bounded(self) -> bool:
        return all(math.isfinite(side.length) for side in self.sides)

    def within(self, lows: Sequence[float], highs: Sequence[float]) -> "Box":
        return Box([side.within(*ends) for side, *ends in zip(self.sides, lows, highs)])

    def contains(self, x: Tensor) -> Tensor:
        inside = torch.ones(len(x), dtype=torch.bool, device=x.device)
        for side, column in zip(self.sides, x.reshape(len(x), len(self.sides)).T):
            if not side.periodic:
                inside &= (column >= side.low) & (column <= side.high)
        return inside

    def quadrature(self, device: torch.device, most: int = MOST_NODES) -> tuple[Tensor, Tensor]:
        """Nodes [N, F] and weights [N]: midpoints that resolve each length scale, if `most` nodes
        can, and else a Sobol sequence."""
        if not self.bounded:
            raise ValueError("cannot integrate over an interval with an infinite bound")
        spans = [side.length / side.scale for side in self.sides if not side.discrete]
        symbols = math.prod(side.length for side in self.sides if side.discrete)
        room = most / symbols / math.prod(max(span, 1.0) for span in spans)
        per_scale = min(room ** (1 / max(len(spans), 1)), 256.0 if len(spans) == 1 else 32.0)
        if per_scale >= (4 if len(spans) > 1 else 1) or len(self.sides) == 1:
            counts = [
                int(s.length if s.discrete else max(per_scale, 4) * max(s.length / s.scale, 1.0))
                for s in self.sides
            ]
            counts = [min(count, 32 * MOST_NODES) for count in counts]
            axes = [(torch.arange(n, dtype=torch.float64, device="cpu") + 0.5) / n for n in counts]
            shares = torch.cartesian_prod(*axes).reshape(-1, len(axes))
        else:
            with torch.device("cpu"):
                engine = torch.quasirandom.SobolEngine(len(self.sides), scramble=True, seed=0)
                shares = engine.draw(most, dtype=torch.float64)
        nodes = torch.stack([side.at(s) for side, s in zip(self.sides, shares.T)], 1).to(device)
        volume = math.prod(side.length for side in self.sides)
        return nodes, nodes.new_full([len(nodes)], volume / len(nodes))

    def present(self, nodes: Tensor, dtype: torch.dtype) -> Tensor:
        """Nodes for a user's function: integers for symbols, and doubles only where needed."""
        if all(side.discrete for side in self.sides):
            return nodes.long()
        ends = [abs(e) / s.scale for s in self.sides for e in (s.low, s.high) if math.isfinite(e)]
        return nodes if max(ends, default=0.0) > 1e4 else nodes.to(dtype)


@dataclass(frozen=True)
class FiniteSet:
    """Points that each have the measure 1 / |X|."""

    points: Tensor

    def quadrature(self, device: torch.device, most: int = MOST_NODES) -> tuple[Tensor, Tensor]:
        count = len(self.points)
        return self.points, torch.full([count], 1 / count, dtype=torch.float64, device=device)

    def present(self, nodes: Tensor, dtype: torch.dtype) -> Tensor:
        return nodes


Domain = Box | FiniteSet


def as_box(domain: Domain) -> Box:
    if not isinstance(domain, Box):
        raise ValueError("this needs interval and symbol columns, not a finite set")
    return domain
