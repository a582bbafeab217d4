"""Encoders that get bound must be independent, since φ ⊗ φ is the constant 1."""

from collections.abc import Sequence

from hdtorch.encoders.base import Encoder
from hdtorch.encoders.shared.builtin import Builtin
from hdtorch.encoders.shared.wrapped import ComplexEncoder
from hdtorch.encoders.stack import StackEncoder


def _streams(encoder: Encoder) -> set[int | None]:
    """The seeds behind φ. A user's encoder counts as a seed of its own."""
    parts = (module for module in encoder.modules() if isinstance(module, Encoder))
    return {part._stream() if isinstance(part, Builtin) else id(part) for part in parts} - {None}


def require_independent(encoders: Sequence[Encoder]) -> None:
    if len({encoder.dim for encoder in encoders}) > 1:
        raise ValueError(f"encoders must share one dim, got {[e.dim for e in encoders]}")
    # Binding multiplies the kernels only if all factors but one have components of one kind.
    mixed = ComplexEncoder, StackEncoder
    if sum(any(isinstance(m, mixed) for m in e.modules()) for e in encoders) > 1:
        raise ValueError(
            "of the encoders that get bound, only one may be complex or a sum. Multiply complex "
            "numbers in one module, and write a product of sums as a sum of products"
        )
    streams = [stream for encoder in encoders for stream in _streams(encoder)]
    if len(set(streams)) < len(streams):
        raise ValueError(
            "encoders that get bound must be independent, but one encoder or one seed is used "
            "twice; give each its own seed"
        )
