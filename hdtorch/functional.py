"""Operations on float hypervectors, over the last axis."""

import torch
from torch import Tensor

from hdtorch._inputs import as_tensor, widen
from hdtorch.backends.reference import tie_signs

__all__ = ["bind", "bundle", "inner", "permute", "sign"]


def _vectors(x: Tensor, name: str, rank: int = 1) -> Tensor:
    if not torch.jit.is_scripting():
        x = as_tensor(x, name)
    if x.dim() < rank:
        raise ValueError(f"{name} must have at least {rank} axes, got {x.dim()}")
    return x if x.is_floating_point() else x.to(torch.float32)


def _pair(a: Tensor, b: Tensor) -> tuple[Tensor, Tensor]:
    a, b = _vectors(a, "a"), _vectors(b, "b")
    if not torch.jit.is_tracing() and a.shape[-1] != b.shape[-1]:
        raise ValueError(f"a and b must have the same dim, got {a.shape[-1]} and {b.shape[-1]}")
    return a, b


def bind(a: Tensor, b: Tensor) -> Tensor:
    """a ⊗ b, the product of components. Leading axes broadcast."""
    a, b = _pair(a, b)
    return a * b


def permute(x: Tensor, shifts: int = 1) -> Tensor:
    """ρ(x), a circular shift of the components."""
    return _vectors(x, "x").roll([shifts], [-1])


def bundle(x: Tensor) -> Tensor:
    """The sum of hypervectors: [..., m, D] -> [..., D], in at least float32."""
    return widen(_vectors(x, "x", 2)).sum(-2)


def inner(a: Tensor, b: Tensor) -> Tensor:
    """⟨a, b⟩, the dot product divided by D, in at least float32. Leading axes broadcast.

    >>> inner([1, 1, 1, 1], [1, 1, 1, -1])
    tensor(0.5000)
    """
    a, b = _pair(a, b)
    return (widen(a) * widen(b)).mean(-1)


def hard_sign(x: Tensor) -> Tensor:
    """`sign` without a gradient, and with NaN read as a tie."""
    ties = tie_signs(x.shape[-1], x.device).to(x.dtype)
    return torch.where(x.detach().abs() > 0, x.detach().sign(), ties)


def sign(x: Tensor) -> Tensor:
    """±1, with the gradient of the identity. Zeros take a fixed pattern of signs; NaN passes on."""
    x = _vectors(x, "x")
    return hard_sign(x) + (x - x.detach())
