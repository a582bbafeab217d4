"""Encoders that get bound must be independent, since φ ⊗ φ is the constant 1."""

from collections.abc import Sequence

from hdtorch.encoders.base import Encoder
from hdtorch.encoders.shared.algebras import TorchhdEncoder
from hdtorch.encoders.shared.builtin import Builtin
from hdtorch.encoders.shared.wrapped import ComplexEncoder
from hdtorch.encoders.stack import StackEncoder


def _streams(encoder: Encoder) -> set[int | None]:
    """The seeds of all its parts. A user's encoder counts as a seed of its own."""
    parts = (module for module in encoder.modules() if isinstance(module, Encoder))
    return {part._stream() if isinstance(part, Builtin) else id(part) for part in parts} - {None}


def _holds(encoder: Encoder, kind: type) -> bool:
    return any(isinstance(module, kind) for module in encoder.modules())


def is_uneven(encoder: Encoder) -> bool:
    """Whether its kernel rests on some components being larger than others."""
    algebras = (m.algebra for m in encoder.modules() if isinstance(m, TorchhdEncoder))
    return _holds(encoder, StackEncoder) or "BSBC" in algebras


def require_independent(encoders: Sequence[Encoder]) -> None:
    if len({encoder.dim for encoder in encoders}) > 1:
        raise ValueError(f"encoders must share one dim, got {[e.dim for e in encoders]}")
    # Binding multiplies the kernels only if all factors but one have components of one kind.
    if sum(is_uneven(e) or _holds(e, ComplexEncoder) for e in encoders) > 1:
        raise ValueError(
            "of the encoders that get bound, only one may be a sum, complex or BSBC. Write a "
            "product of sums as a sum of products, and bind the others inside one module"
        )
    streams = [stream for encoder in encoders for stream in _streams(encoder)]
    if len(set(streams)) < len(streams):
        raise ValueError(
            "encoders that get bound must be independent, but one encoder or one seed is used "
            "twice; give each its own seed"
        )
