"""Work and sums across a process group, whatever devices its ranks and its back end have."""

import contextlib
import os
from collections.abc import Callable
from typing import Any, TypeVar

import torch
import torch.distributed as dist
from torch import Tensor, nn

from hdtorch._module import device_of
from hdtorch.models.fitting.sums import Sums

T = TypeVar("T")


class Ranks:
    """One rank's view of a group. It holds the model, whose device a fit may still change."""

    def __init__(self, group: Any, model: nn.Module) -> None:
        self.group, self.model = group, model
        # The kinds of device that the group can send from. NCCL alone has no CPU among them.
        self.kinds = [pair.partition(":")[0] for pair in dist.get_backend_config(group).split(",")]

    def gather(self, value: T) -> list[T]:
        """Each rank's value."""
        values: list[Any] = [None] * dist.get_world_size(self.group)
        with contextlib.ExitStack() as stack:
            if "cpu" not in self.kinds:  # torch then sends objects from the current device.
                device = self._accelerator()
                stack.enter_context(torch.get_device_module(device).device(device))
            dist.all_gather_object(values, value, group=self.group)
        return values

    def together(self, work: Callable[[], T]) -> T:
        """Does local work. If it fails on one rank, every rank raises, and none is left waiting."""
        try:
            result = work()
        except Exception as error:
            self.gather(str(error) or type(error).__name__)
            raise
        for rank, failure in enumerate(self.gather("")):
            if failure:
                raise ValueError(f"the fit failed on rank {rank}: {failure}")
        return result

    def require_same(self, value: object, message: str) -> None:
        """`message` may show every rank's value as `{}`."""
        values = self.gather(value)
        if any(other != values[0] for other in values):
            raise ValueError(message.format(values))

    def total(self, own: Tensor) -> Tensor:
        """The sum over all ranks, which may overwrite this rank's part."""
        dist.all_reduce(total := own.to(self._reducing_device()), group=self.group)
        return total.to(device_of(self.model))

    def exchange(self, own: Sums | None) -> list[Sums]:
        """The sums of every rank that has any, to be added up.

        The large `bulk` tensors are all-reduced: the first gets their totals, and the rest zeros.
        """
        home = device_of(self.model)
        tensors = {} if own is None else own.tensors()
        bulk = {name: tensors.pop(name) for name in (own.bulk if own else ())}
        shapes = {name: (tensor.shape, tensor.dtype) for name, tensor in bulk.items()}
        small = {name: tensor.to("cpu", copy=True) for name, tensor in tensors.items()}
        messages = [sent for sent in self.gather(own and (type(own), small, shapes)) if sent]
        kind, _, shapes = messages[0]
        for name, (shape, dtype) in shapes.items():
            total = bulk[name] if name in bulk else torch.zeros(shape, dtype=dtype, device=home)
            bulk[name] = self.total(total)
        found = []
        for _, small, _ in messages:
            found.append(kind.from_tensors({n: t.to(home) for n, t in small.items()} | bulk))
            bulk = {name: total.new_zeros(()).expand_as(total) for name, total in bulk.items()}
        return found

    def _reducing_device(self) -> torch.device:
        """The same kind of device on every rank, since an all-reduce would otherwise hang."""
        if "cpu" not in self.kinds:
            return self._accelerator()
        home = device_of(self.model)
        are_alike = len(set(self.gather(home.type))) == 1
        return home if are_alike and home.type in self.kinds else torch.device("cpu")

    def _accelerator(self) -> torch.device:
        """The model's device or, for a model on the CPU, the one that this rank was assigned."""
        kind = self.kinds[0]
        for device in (device_of(self.model), getattr(self.group, "bound_device_id", None)):
            if device is not None and device.type == kind:
                return device
        module = torch.get_device_module(kind)
        place = int(os.environ.get("LOCAL_RANK", dist.get_rank()))
        return torch.device(kind, module.current_device() or place % module.device_count())
