"""Lets a user's own module, with only `dim` and `forward`, serve as an encoder."""

import contextlib
import warnings
from typing import Any

from torch import Tensor, nn

from hdtorch._core.inputs import widen
from hdtorch._core.state.constants import HEADER
from hdtorch._core.state.header import read_header
from hdtorch._module import Module
from hdtorch.encoders.base import Encoder
from hdtorch.encoders.shared.algebras import TorchhdEncoder, is_torchhd
from hdtorch.encoders.shared.builtin import Builtin
from hdtorch.encoders.shared.foreign import as_real, checked_rows, first_float, gives_complex
from hdtorch.encoders.shared.inputs import UNKNOWN, InputForm


class CustomEncoder(Builtin):
    """Hands the module rows [n, ...], with floats in the dtype of its own tensors."""

    def __init__(self, module: nn.Module, dim: int, form: InputForm = UNKNOWN) -> None:
        super().__init__(dim, False, form)
        self.module = module
        self._follow_tensors(module)
        # Integers stay integers for a module that may look them up.
        looks_up = any(isinstance(m, nn.Embedding) for m in module.modules())
        self._indexes = looks_up or first_float(module) is None

    def _dense(self, x: Tensor) -> Tensor:
        if x.is_floating_point() or not self._indexes:
            x = x.to(self._like.dtype)
        return widen(checked_rows(self._components(x), x, self.dim))

    def _components(self, x: Tensor) -> Tensor:
        return self.module(x)

    def _stream(self) -> int:
        return id(self.module)


class ComplexEncoder(CustomEncoder):
    """Each complex component of the module becomes two real ones."""

    def _components(self, x: Tensor) -> Tensor:
        return as_real(self.module(x))

    def real_part(self) -> Encoder:
        """The same module as an encoder of half the `dim`, which drops the imaginary part."""
        if isinstance(self.module, Encoder):
            return self.module
        encoder = CustomEncoder(self.module, self.dim // 2)
        encoder._follow(self)
        encoder.training = self.training
        return encoder


class EncoderHolder(Module):
    """A layer or a model that also loads states made with the real part of a complex `encoder`.

    The first release saved those. Their header gives the `dim` of the user's module, not twice it.
    """

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any) -> None:  # type: ignore[override]
        if isinstance(encoder := self.encoder, ComplexEncoder):
            saved_dim = None
            with contextlib.suppress(RuntimeError):  # The encoder reports a damaged header.
                saved_dim = read_header(state_dict.get(f"{prefix}encoder.{HEADER}")).settings["dim"]
            if saved_dim == encoder.dim // 2:
                self._modules = dict(self._modules)  # A refused state then restores the old parts.
                self._replace_encoder(encoder.real_part())
        super()._load_from_state_dict(state_dict, prefix, *args)

    def _replace_encoder(self, encoder: Encoder) -> None:
        self.encoder = encoder


def overridden_methods(encoder: Encoder) -> list[str]:
    """Those that a subclass of a built-in encoder overrides, and that its hooks would bypass."""
    names = ("forward", "packed") if isinstance(encoder, Builtin) else ()
    return [name for name in names if getattr(type(encoder), name) is not getattr(Builtin, name)]


def as_encoder(encoder: nn.Module, calls_forward: bool = False) -> Encoder:
    """Wraps a module for a layer or a model, which uses its hooks unless it `calls_forward`."""
    if isinstance(encoder, Encoder):
        if not isinstance(encoder, Builtin):  # By now its constructor has made its tensors.
            encoder._follow_tensors(encoder)
            form = encoder.input_form()
            has_only_forward = type(encoder).normalizer is Encoder.normalizer
            if has_only_forward and not encoder.bipolar and gives_complex(encoder, form.width):
                return ComplexEncoder(encoder, 2 * encoder.dim, form)
        elif not calls_forward and (names := overridden_methods(encoder)):
            warnings.warn(
                f"{type(encoder).__name__}.{names[0]} will not be called. To change a built-in "
                "encoder, hold it in a subclass of hd.Encoder",
                stacklevel=3,
            )
        return encoder
    dim: Any = getattr(encoder, "dim", None)
    if dim is None and is_torchhd(encoder):
        return TorchhdEncoder(encoder)
    if dim is None or not isinstance(encoder, nn.Module):
        raise TypeError(f"encoder must be an nn.Module with a dim, got {type(encoder).__name__}")
    width = getattr(encoder, "in_features", None)
    if gives_complex(encoder, width if isinstance(width, int) else -1):
        return ComplexEncoder(encoder, 2 * dim)
    return CustomEncoder(encoder, dim)
