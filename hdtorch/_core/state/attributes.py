"""Makes `module.name` return the private copy of a constant, and not its buffer."""

from typing import Any

import torch

from hdtorch._core.state.roles import Roles


class _Constant:
    def __init__(self, name: str, roles: Roles) -> None:
        self.name, self.roles = name, roles

    def __get__(self, module: Any, kind: type | None = None) -> Any:
        if module is None:
            return self
        constants, buffers = module._guarded_constants, module._buffers
        if self.name not in constants.values:
            raise AttributeError(self.name)
        if torch.compiler.is_dynamo_compiling():
            return constants.get_compiled(buffers, self.roles, self.name)
        if constants.is_current(buffers, self.name):
            return constants.values[self.name]
        return module._changed_constant(self.name)


class _Exported:
    @torch.jit.export
    def has_constants(self) -> bool:
        return True


def add_attributes(kind: type, roles: Roles) -> None:
    """Gives a module class a descriptor for each constant and derived tensor."""
    attributes: dict[str, Any] = {n: _Constant(n, roles) for n in (*roles.constant, *roles.derived)}
    if attributes:
        # `torch.jit.trace` stores attributes in place of buffers, as `script` does, only if the
        # module exports a method. It would otherwise store both, and not move the first to a GPU.
        attributes["_has_constants"] = _Exported.has_constants
    for name, attribute in attributes.items():
        setattr(kind, name, attribute)
