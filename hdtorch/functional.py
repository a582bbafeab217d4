"""Operations on float hypervectors, over the last axis."""

import torch
from torch import Tensor

from hdtorch._core.inputs import as_rows, as_tensor, like_rows, widen
from hdtorch._core.modes import is_recorded
from hdtorch.backends import reference

__all__ = ["bind", "bundle", "inner", "permute", "sign"]


def as_vectors(x: Tensor, name: str, rank: int = 1) -> Tensor:
    if not torch.jit.is_scripting():
        x = as_tensor(x, name)
    if x.dim() < rank:
        raise ValueError(f"{name} must have at least {rank} axes, got {x.dim()}")
    return x if x.is_floating_point() else x.to(torch.float32)


def _pair(a: Tensor, b: Tensor) -> tuple[Tensor, Tensor]:
    a, b = as_vectors(a, "a"), as_vectors(b, "b")
    if not torch.jit.is_tracing() and a.shape[-1] != b.shape[-1]:
        raise ValueError(f"a and b must have the same dim, got {a.shape[-1]} and {b.shape[-1]}")
    return a, b


def bind(a: Tensor, b: Tensor) -> Tensor:
    """a ⊗ b, the product of components. Leading axes broadcast."""
    a, b = _pair(a, b)
    return a * b


def permute(x: Tensor, shifts: int = 1) -> Tensor:
    """ρ(x), a circular shift of the components."""
    return as_vectors(x, "x").roll([shifts], [-1])


def bundle(x: Tensor) -> Tensor:
    """The sum of hypervectors: [..., m, D] -> [..., D], in at least float32."""
    return widen(as_vectors(x, "x", 2)).sum(-2)


def inner(a: Tensor, b: Tensor) -> Tensor:
    """⟨a, b⟩, the dot product divided by D, in at least float32. Leading axes broadcast.

    >>> inner([1, 1, 1, 1], [1, 1, 1, -1])
    tensor(0.5000)
    """
    a, b = _pair(a, b)
    return (widen(a) * widen(b)).mean(-1)


def sign(x: Tensor) -> Tensor:
    """±1, with the gradient of the identity. Zeros take a fixed pattern of signs; NaN passes on."""
    x = as_vectors(x, "x")
    if not torch.jit.is_scripting():
        # `portable` cannot reach into a function, so saved graphs get stock operators.
        if not is_recorded():
            return like_rows(torch.ops.hdtorch.sign(as_rows(widen(x))), x).to(x.dtype)
    return reference.sign(x)
