"""Fits the scaling of signals and images, and their filters' thresholds, to training rows."""

import torch
from torch import Tensor

# These are judgements.
_DRAWS = 64  # The responses sampled for each filter, which trades time against exact quantiles.
_ROUNDING = 1e-13  # A channel is constant if its spread is at most this share of its centre.
_NUDGE = 2.0**-10  # As a share of the spread: far above rounding, yet too small to matter.


def centre_and_gain(values: Tensor, centre: Tensor) -> Tensor:
    """[channels, values] -> each channel's centre and inverse mean deviation, [2, channels]."""
    spread = (values - centre.unsqueeze(1)).abs().mean(1)
    is_flat = (spread <= _ROUNDING * centre.abs()) | (spread < 1e-290)
    return torch.stack([centre, torch.where(is_flat, 1 / centre.abs().clamp(min=1), 1 / spread)])


def stratified(filters: int, levels: int, draws: torch.Generator) -> Tensor:
    """For each filter, one random number from each of `levels` equal parts of (0, 1)."""
    offsets = torch.rand(filters, levels, generator=draws, dtype=torch.float64, device="cpu")
    return ((torch.arange(levels, device="cpu") + offsets) / levels).clamp(1e-6, 1 - 1e-6)


def fit(
    x: Tensor, taps: Tensor, weights: Tensor, masks: Tensor, levels: int, draws: torch.Generator
) -> tuple[Tensor, Tensor]:
    """Quantiles of each filter's responses [filters, levels], and their spreads [filters].

    Args:
        x: Rows that are laid out for the filters, [n, length].
        taps: The offsets that each filter reads, [filters, K].
        weights: Their weights, [filters, K].
        masks: The positions that count for each group of filters, as Booleans.
        levels: How many thresholds a filter has.
        draws: The generator.
    """
    count = len(taps)
    starts = torch.empty(count, _DRAWS, dtype=torch.int64)
    for group, mask in enumerate(masks):
        allowed, some = mask.nonzero()[:, 0], starts[group :: len(masks)]
        some.copy_(allowed[torch.randint(len(allowed), some.shape, generator=draws)])
    starts += x.shape[1] * torch.randint(len(x), starts.shape, generator=draws)
    found = torch.zeros(count, _DRAWS, dtype=torch.float32)
    for tap, weight in zip(taps.T, weights.T):
        found += weight.unsqueeze(1) * x.take(starts + tap.unsqueeze(1))
    spreads = found.abs().mean(1)
    spreads = spreads.clamp(min=float(spreads.median()) / 100 or 1.0)
    # Flat windows all respond alike, and so would waste most thresholds where they are common.
    is_flat = found.abs() < _NUDGE * spreads.unsqueeze(1)
    nonzero = (~is_flat).sum(1, keepdim=True)
    ranks = (stratified(count, levels, draws) * nonzero).long()
    chosen = found.masked_fill(is_flat, torch.inf).sort(1).values.gather(1, ranks)
    chosen = chosen.masked_fill(nonzero == 0, 0.0)
    # If a threshold equalled a common response, rounding would decide its bits.
    nudges = torch.randint(2, chosen.shape, generator=draws).float() * 2 - 1
    return chosen + nudges * _NUDGE * spreads.unsqueeze(1), spreads
