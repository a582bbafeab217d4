"""What each tensor of a module is for, which decides how it is cast, loaded and guarded."""

from dataclasses import dataclass

import torch
from torch import Tensor

Names = tuple[str, ...]


class StateError(RuntimeError):
    """Tensors that a module cannot take. The message gives the cause, and what to do."""


@dataclass(frozen=True)
class Roles:
    """Names a module's special tensors. Any other tensor has a fixed shape, is finite, may be
    averaged, and follows casts but never below float32."""

    constant: Names = ()  # Must keep every bit, as all integers must. They are `exact` too.
    seeded: Names = ()  # The constant whose first element is the module's seed, if there is one.
    derived: Names = ()  # Computed from a constant. They are guarded like one, but not saved.
    source: Names = ()  # The one constant that they are computed from.
    exact: Names = ()  # Keep their dtype under every cast.
    ordinary: Names = ()  # Follow every cast.
    learned: Names = ()  # Take their shape from the data.
    unbounded: Names = ()  # May hold infinity.

    def __or__(self, other: "Roles") -> "Roles":
        pairs = zip(vars(self).values(), vars(other).values())
        return Roles(*(tuple(dict.fromkeys(a + b)) for a, b in pairs))

    def is_guarded(self, name: str) -> bool:
        return name in self.constant or name in self.derived

    def is_exact(self, name: str) -> bool:
        return name in self.exact or self.is_guarded(name)

    def cast(self, name: str, tensor: Tensor, moved: Tensor) -> Tensor:
        """The result of casting `tensor`, given that torch's own cast gave `moved`."""
        if moved.dtype == tensor.dtype or name in self.ordinary:
            return moved
        if self.is_exact(name) or not tensor.is_floating_point():
            return tensor.to(moved.device)
        return tensor.to(moved.device, torch.promote_types(moved.dtype, torch.float32))

    def widened(self, name: str, own: Tensor, saved: Tensor) -> Tensor:
        """`saved`, promoted to the least precision that its role allows."""
        if name in self.ordinary or not (own.is_floating_point() and saved.is_floating_point()):
            return saved
        least = own.dtype if self.is_exact(name) else torch.float32
        return saved.to(torch.promote_types(saved.dtype, least))

    def check(self, name: str, own: Tensor, saved: Tensor) -> None:
        """Raises StateError unless `saved` has a dtype and values that may replace `own`."""
        keeps_its_dtype = self.is_exact(name) and name in self.learned  # A finite set's items do.
        are_floats = saved.is_floating_point() and own.is_floating_point()
        if not (saved.dtype == own.dtype or are_floats or keeps_its_dtype):
            raise StateError(f"it is damaged: {name} has dtype {saved.dtype}, not {own.dtype}")
        values = saved.to_local() if hasattr(saved, "to_local") else saved  # This rank's shard.
        if values.is_meta:
            return
        if (values.isnan() if name in self.unbounded else ~values.isfinite()).any():
            raise StateError(f"it is damaged: {name} holds NaN or infinity")
