"""Operations on bipolar hypervectors packed into int64 words, [..., W] with W = ceil(dim / 64).

Component i is bit `i % 64` of word `i // 64`. A set bit means −1, and bits past `dim` are zero.
"""

import torch
from torch import Tensor

from hdtorch._core.inputs import as_rows, as_tensor, is_concrete, like_rows, require_finite, widen
from hdtorch._interop import from_faiss, from_torchhd, to_faiss, to_torchhd
from hdtorch.backends import backend, gradients

__all__ = [
    "accumulate",
    "backend",
    "bind",
    "bundle",
    "from_faiss",
    "from_torchhd",
    "hamming",
    "inner",
    "linear",
    "pack",
    "permute",
    "to_faiss",
    "to_torchhd",
    "topk",
    "unpack",
]


def _tensor(x: Tensor, name: str, least: int, most: int = 64) -> Tensor:
    """x as a tensor with `least` to `most` axes."""
    if not torch.jit.is_scripting():
        x = as_tensor(x, name)
    if x.dim() < least or x.dim() > most:
        bound = "" if least == most else ("at least " if x.dim() < least else "at most ")
        raise ValueError(f"{name} must have {bound}{max(least, min(most, x.dim()))} axes")
    return x


def _real(x: Tensor, name: str) -> Tensor:
    x = _tensor(x, name, 1, 2)
    if not torch.jit.is_scripting():
        # A weight that is being trained passes NaN on, as a layer does.
        if not x.requires_grad and is_concrete(x):
            require_finite(x.sum(dtype=torch.float64) if x.dtype.itemsize < 4 else x.sum(), name)
    return widen(x)


def pack(x: Tensor) -> Tensor:
    """Thresholds at zero and packs: [..., D] -> [..., W]. Zeros get the signs of `hd.sign`.

    >>> pack([-1.0, 2.0, -3.0])
    tensor([5])
    """
    x = _tensor(x, "x", 1)
    if x.dtype == torch.bool:
        raise ValueError("x must hold signed numbers, not Booleans; pass 1 - 2 * x")
    return like_rows(torch.ops.hdtorch.pack(as_rows(widen(x.detach()))), x)


def unpack(words: Tensor, dim: int, dtype: torch.dtype = torch.float32) -> Tensor:
    """[..., W] -> ±1 [..., dim]."""
    words = _tensor(words, "words", 1)
    if dtype == torch.bool or dtype == torch.uint8:
        raise ValueError("dtype must be able to hold -1")
    return like_rows(torch.ops.hdtorch.unpack(as_rows(words), dim), words).to(dtype)


def _are_same_shape_matrices(a: Tensor, b: Tensor) -> bool:
    """Whether the operator can take both as they are, and check the rest itself."""
    if type(a) is not Tensor or type(b) is not Tensor or torch.jit.is_tracing():
        return False
    return a.ndim == 2 and a.shape == b.shape and a.layout is b.layout is torch.strided


def bind(a: Tensor, b: Tensor) -> Tensor:
    """a ⊗ b, which is XOR. Leading axes broadcast."""
    if not torch.jit.is_scripting():
        if _are_same_shape_matrices(a, b):
            return torch.ops.hdtorch.bind.default(a, b)
    a, b = _tensor(a, "a", 1), _tensor(b, "b", 1)
    if not torch.jit.is_tracing() and a.shape[-1] != b.shape[-1]:
        raise ValueError(f"a has {a.shape[-1]} words a row, but b has {b.shape[-1]}")
    a, b = torch.broadcast_tensors(a, b)
    return like_rows(torch.ops.hdtorch.bind(as_rows(a), as_rows(b)), a)


def permute(words: Tensor, dim: int, shifts: int = 1) -> Tensor:
    """Shifts the components in a circle, as `torch.roll` does."""
    words = _tensor(words, "words", 1)
    return like_rows(torch.ops.hdtorch.permute(as_rows(words), dim, shifts), words)


def bundle(words: Tensor, dim: int) -> Tensor:
    """The majority: [..., m, W] -> [..., W]. Equals `pack(hd.bundle(unpack(words, dim)))`."""
    words = _tensor(words, "words", 2)
    result = torch.ops.hdtorch.bundle(words.unsqueeze(0).flatten(0, -3), dim)
    return result.reshape(list(words.shape[:-2]) + [words.shape[-1]])


def hamming(a: Tensor, b: Tensor) -> Tensor:
    """All Hamming distances: [n, W], [m, W] -> int32 [n, m]."""
    return torch.ops.hdtorch.hamming(_tensor(a, "a", 2, 2), _tensor(b, "b", 2, 2))


def inner(a: Tensor, b: Tensor, dim: int) -> Tensor:
    """All inner products, (dim − 2 hamming) / dim: [n, W], [m, W] -> float32 [n, m]."""
    a, b = _tensor(a, "a", 2, 2), _tensor(b, "b", 2, 2)
    # `hamming` takes no dim, so check it here. `permute` refuses set bits past dim.
    if not torch.jit.is_tracing() and (dim < 1 or a.shape[1] != (dim + 63) // 64):
        raise ValueError(f"a has {a.shape[1]} words a row, which does not suit dim {dim}")
    distances = torch.ops.hdtorch.hamming(a, b)
    if dim % 64 != 0:
        torch.ops.hdtorch.permute(torch.cat([a[:, -1:], b[:, -1:]]), dim % 64, 0)
    return (dim - 2 * distances).to(torch.float32) / dim


def topk(queries: Tensor, keys: Tensor, k: int) -> tuple[Tensor, Tensor]:
    """The k nearest keys of each query, as int32 distances and int64 indices [n, k].

    Distances ascend, and of equal ones the lower index comes first. No [n, m] matrix is built.
    """
    return torch.ops.hdtorch.topk(_tensor(queries, "queries", 2, 2), _tensor(keys, "keys", 2, 2), k)


def linear(words: Tensor, weight: Tensor) -> Tensor:
    """⟨φ, w⟩ for each row and weight: [..., W], real [k, D] or [D] -> [..., k] or [...].

    Differentiable in `weight`. The result is float64 for float64, and else float32.
    """
    words, weight = _tensor(words, "words", 1), _real(weight, "weight")
    scores = gradients.linear(as_rows(words).unsqueeze(0), as_rows(weight).unsqueeze(0))
    return scores.reshape(list(words.shape[:-1]) + list(weight.shape[:-1]))


def accumulate(words: Tensor, weights: Tensor, dim: int) -> Tensor:
    """Σᵢ wᵢ φᵢ: [n, W], real [n, k] or [n] -> [k, dim] or [dim].

    Differentiable in `weights`. The result is float64 for float64, and else float32.
    """
    words, weights = _tensor(words, "words", 2, 2), _real(weights, "weights")
    columns = weights if weights.dim() == 2 else weights.unsqueeze(1)
    sums = gradients.accumulate(words.unsqueeze(0), columns.unsqueeze(0), dim)
    return sums.reshape(list(weights.shape[1:]) + [dim])
