"""Sums sufficient statistics over a process group."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import torch.distributed as dist
from torch import Tensor, nn

from hdtorch._state import fingerprint

T = TypeVar("T")


def gather(value: T, group: Any) -> list[T]:
    """Each rank's value; without a group, this one alone."""
    if group is None:
        return [value]
    values: list[Any] = [None] * dist.get_world_size(group)
    dist.all_gather_object(values, value, group=group)
    return values


def together(work: Callable[[], T], group: Any) -> T:
    """Does local work. If it fails on one rank, every rank raises, and none is left waiting."""
    try:
        result = work()
    except Exception as error:
        gather(str(error) or type(error).__name__, group)
        raise
    for rank, failure in enumerate(gather("", group)):
        if failure:
            raise ValueError(f"the fit failed on rank {rank}: {failure}")
    return result


def require_same(encoders: Sequence[nn.Module], settings: object, group: Any) -> None:
    if group is None:
        return
    prints, others = zip(*gather(([fingerprint(e) for e in encoders], settings), group))
    if any(other != prints[0] for other in prints):
        raise ValueError("the ranks' encoders differ; build them with the same arguments and seed")
    if any(other != others[0] for other in others):
        raise ValueError(f"the ranks' models differ in their settings: {others}")


def add_up(tensors: Sequence[Tensor], group: Any) -> None:
    """Replaces each tensor by its sum over the ranks."""
    for tensor in tensors if group is not None else ():
        dist.all_reduce(tensor, group=group)
