"""Keeps `DistributedDataParallel` from broadcasting our buffers at every step.

No forward pass changes them, and a projection may hold tens of megabytes. The broadcast at its
start still takes them in, since it is what gives all ranks the same encoders.
"""

from collections.abc import Container
from typing import Any

from torch import nn
from torch.nn.modules.module import register_module_module_registration_hook
from torch.nn.parallel import DistributedDataParallel

from hdtorch._module import constant_buffers


class _Ignored(set[str]):
    """The names that a wrapper passes over. The constants join them once it has started."""

    wrapper: Any = None
    constants: Container[str] = ()

    def __contains__(self, name: object) -> bool:
        has_started = hasattr(self.wrapper, "reducer")
        return super().__contains__(name) or (has_started and name in self.constants)


def _on_registration(parent: nn.Module, name: str, child: nn.Module | None) -> None:
    if not isinstance(parent, DistributedDataParallel) or name != "module" or child is None:
        return
    constants = {
        f"{prefix}.{buffer}".removeprefix(".")
        for prefix, module in child.named_modules()
        for buffer in constant_buffers(module)
    }
    if constants and hasattr(parent, "parameters_to_ignore"):
        parent.parameters_to_ignore = ignored = _Ignored(parent.parameters_to_ignore)
        ignored.wrapper, ignored.constants = parent, constants


register_module_module_registration_hook(_on_registration)
