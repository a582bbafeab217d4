"""The windows of signals and images in stock torch. csrc/windows.h explains them."""

import torch
from torch import Tensor

from hdtorch._core.inputs import require
from hdtorch.backends.format import popcount, words_of, xor


def responses(x: Tensor, taps: Tensor, weights: Tensor, positions: int) -> Tensor:
    """The response of each filter at each position: [n, length] -> [n, filters, positions]."""
    steps, total = torch.arange(positions, device=x.device), x.new_zeros(1)
    for tap, weight in zip(taps.unbind(1), weights.unbind(1)):
        found = x.index_select(1, (tap.unsqueeze(1) + steps).flatten())
        total = total + weight.unsqueeze(1) * found.unflatten(1, [taps.shape[0], positions])
    return total


def check(x: Tensor, taps: Tensor, positions: int) -> None:
    require(torch.isfinite(x), "x holds NaN or infinity")
    require((taps >= 0) & (taps <= x.shape[1] - positions), "taps must lie within x")


def count_windows(
    x: Tensor,
    taps: Tensor,
    weights: Tensor,
    thresholds: Tensor,
    masks: Tensor,
    codes: Tensor,
    affine: Tensor,
    positions: int,
) -> Tensor:
    check(x, taps, positions)
    groups = torch.arange(taps.shape[0], device=x.device) % masks.shape[0]
    maps = words_of(responses(x, taps, weights, positions).unsqueeze(2) > thresholds.unsqueeze(2))
    maps = torch.bitwise_and(maps, masks.index_select(0, groups).unsqueeze(1))
    counts = popcount(xor(maps.unsqueeze(3), codes.index_select(0, groups).unsqueeze(1))).sum(4)
    return (counts.flatten(1)[:, : affine.shape[1]].to(torch.float32) - affine[0]) * affine[1]
