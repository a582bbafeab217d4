"""Batches of samples that were padded to one size, with a value or a flag for each row."""

import torch
from torch import Tensor


def one_per_row(values: Tensor, shape: list[int], name: str) -> Tensor:
    """Expands values to the batch `shape` [..., m] of the rows, from its last axes."""
    if not torch.jit.is_tracing() and list(values.shape) != shape[-max(1, values.dim()) :]:
        raise ValueError(f"{name} must have shape {shape}, got {list(values.shape)}")
    return values.expand(shape)


def checked_mask(mask: Tensor, shape: list[int]) -> Tensor:
    """As booleans. Integers count too, since tokenizers give their attention masks as those."""
    if mask.is_floating_point():
        raise ValueError("mask must hold booleans or integers, not floats")
    return one_per_row(mask != 0, shape, "mask")


def without_padding(rows: Tensor, mask: Tensor) -> Tensor:
    """Puts rows that any encoder takes where the mask [..., m] is False.

    Those are the first real row of their own sample, with no gradient, or else zeros.
    """
    mask = mask.unsqueeze(0).flatten(0, -2)
    samples = rows.unsqueeze(-1).flatten(1).unflatten(0, [mask.shape[0], mask.shape[1]])
    is_first = torch.logical_and(mask, mask.long().cumsum(1) == 1).unsqueeze(2)
    first = torch.where(is_first, samples.detach(), torch.zeros_like(samples)).sum(1, keepdim=True)
    return torch.where(mask.unsqueeze(2), samples, first.to(rows.dtype)).reshape(rows.shape)
