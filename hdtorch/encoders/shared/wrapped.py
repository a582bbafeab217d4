"""Lets a user's own module, with only `dim` and `forward`, serve as an encoder."""

import warnings

from torch import Tensor, nn

from hdtorch._core.inputs import widen
from hdtorch.encoders.base import Encoder
from hdtorch.encoders.shared.builtin import Builtin
from hdtorch.encoders.shared.foreign import first_float, one_a_row
from hdtorch.encoders.shared.inputs import UNKNOWN


class CustomEncoder(Builtin):
    """Hands the module rows [n, ...], with floats in the dtype of its own tensors."""

    def __init__(self, module: nn.Module) -> None:
        super().__init__(module.dim, False, UNKNOWN)  # type: ignore[arg-type]
        self.module = module
        self._survey(module)
        # Integers stay integers for a module that may look them up.
        looks_up = any(isinstance(m, nn.Embedding) for m in module.modules())
        self._indexes = looks_up or first_float(module) is None

    def _dense(self, x: Tensor) -> Tensor:
        if x.is_floating_point() or not self._indexes:
            x = x.to(self._like.dtype)
        return widen(one_a_row(self.module(x), x, self.dim))

    def _stream(self) -> int:
        return id(self.module)


def altered(encoder: Encoder) -> list[str]:
    """The methods that a subclass of one of our encoders rewrites, unknown to its hooks."""
    names = ("forward", "packed") if isinstance(encoder, Builtin) else ()
    return [name for name in names if getattr(type(encoder), name) is not getattr(Builtin, name)]


def as_encoder(encoder: nn.Module, calls_it: bool = False) -> Encoder:
    """For a layer or a model to hold. Unless that `calls_it`, it goes through the hooks."""
    if isinstance(encoder, Encoder):
        if not isinstance(encoder, Builtin):  # By now its constructor has made its tensors.
            encoder._survey(encoder)
        elif not calls_it and (names := altered(encoder)):
            warnings.warn(
                f"{type(encoder).__name__}.{names[0]} will not be called. To change a built-in "
                "encoder, hold it in a subclass of hd.Encoder",
                stacklevel=3,
            )
        return encoder
    if not isinstance(encoder, nn.Module) or not hasattr(encoder, "dim"):
        raise TypeError(f"encoder must be an nn.Module with a dim, got {type(encoder).__name__}")
    return CustomEncoder(encoder)
