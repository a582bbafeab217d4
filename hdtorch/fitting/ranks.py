"""Work and sums across a process group."""

from collections.abc import Callable
from typing import Any, TypeVar

import torch
import torch.distributed as dist

from hdtorch.fitting.sums import Sums

T = TypeVar("T")


def gather(value: T, group: Any) -> list[T]:
    """Each rank's value."""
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


def require_same(value: object, message: str, group: Any) -> None:
    """`message` may show every rank's value as `{}`."""
    values = gather(value, group)
    if any(other != values[0] for other in values):
        raise ValueError(message.format(values))


def shares(own: Sums | None, device: torch.device, group: Any) -> list[Sums]:
    """The sums of each rank that has any, except that the first holds the bulk of them all."""
    tensors = {} if own is None else own.tensors()
    bulk = {name: tensors.pop(name) for name in (own.bulk if own else ())}
    shapes = {name: (tensor.shape, tensor.dtype) for name, tensor in bulk.items()}
    light = {name: tensor.to("cpu", copy=True) for name, tensor in tensors.items()}
    offers = [offer for offer in gather(own and (type(own), light, shapes), group) if offer]
    kind, _, shapes = offers[0]
    for name, (shape, dtype) in shapes.items():
        if name not in bulk:
            bulk[name] = torch.zeros(shape, dtype=dtype, device=device)
        dist.all_reduce(bulk[name], group=group)
    found = []
    for _, light, _ in offers:
        found.append(kind.from_tensors({n: t.to(device) for n, t in light.items()} | bulk))
        bulk = {name: total.new_zeros(()).expand_as(total) for name, total in bulk.items()}
    return found
