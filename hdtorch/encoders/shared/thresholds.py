"""Reads the units of signals and images, and their filters' thresholds, off training rows."""

from collections.abc import Callable

import torch
from torch import Tensor

_DRAWS = 64  # Responses of each filter.
_ROUNDING = 1e-13  # Of a channel's centre. One that spreads no more is constant.
_NUDGE = 2.0**-10  # In spreads: far more than rounding, and far less than matters.


def units(x: Tensor, centres: Callable[[Tensor], Tensor]) -> Tensor:
    """[n, channels, values] -> each channel's centre and inverse spread, [2, channels]."""
    values = x.transpose(0, 1).flatten(1)
    centre = centres(values)
    spread = (values - centre.unsqueeze(1)).abs().mean(1)
    is_flat = (spread <= _ROUNDING * centre.abs()) | (spread < 1e-290)
    return torch.stack([centre, torch.where(is_flat, 1 / centre.abs().clamp(min=1), 1 / spread)])


def shares(filters: int, levels: int, draws: torch.Generator) -> Tensor:
    """For each filter, one random share from each of `levels` equal parts of (0, 1)."""
    offsets = torch.rand(filters, levels, generator=draws, dtype=torch.float64, device="cpu")
    return ((torch.arange(levels, device="cpu") + offsets) / levels).clamp(1e-6, 1 - 1e-6)


def of(
    x: Tensor, taps: Tensor, weights: Tensor, masks: Tensor, levels: int, draws: torch.Generator
) -> tuple[Tensor, Tensor]:
    """Quantiles of each filter's responses [filters, levels], and their spreads [filters].

    Args:
        x: Rows that are laid out for the filters, [n, length].
        taps: Of the filters.
        weights: Of the filters.
        masks: The positions that count for each group of filters, as Booleans.
        levels: How many thresholds a filter has.
        draws: For the random choices.
    """
    count = len(taps)
    places = torch.empty(count, _DRAWS, dtype=torch.int64)
    for group, mask in enumerate(masks):
        allowed, some = mask.nonzero()[:, 0], places[group :: len(masks)]
        some.copy_(allowed[torch.randint(len(allowed), some.shape, generator=draws)])
    places += x.shape[1] * torch.randint(len(x), places.shape, generator=draws)
    found = torch.zeros(count, _DRAWS, dtype=torch.float32)
    for tap, weight in zip(taps.T, weights.T):
        found += weight.unsqueeze(1) * x.take(places + tap.unsqueeze(1))
    spreads = found.abs().mean(1)
    spreads = spreads.clamp(min=float(spreads.median()) / 100 or 1.0)
    # Flat windows all respond alike, and so would waste most thresholds where they are common.
    is_flat = found.abs() < _NUDGE * spreads.unsqueeze(1)
    lively = (~is_flat).sum(1, keepdim=True)
    ranks = (shares(count, levels, draws) * lively).long()
    chosen = found.masked_fill(is_flat, torch.inf).sort(1).values.gather(1, ranks)
    chosen = chosen.masked_fill(lively == 0, 0.0)
    # A threshold on a value that recurs would leave its bits to rounding.
    nudges = torch.randint(2, chosen.shape, generator=draws).float() * 2 - 1
    return chosen + nudges * _NUDGE * spreads.unsqueeze(1), spreads
