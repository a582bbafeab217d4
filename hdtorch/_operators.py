"""The methods through which a module calls the operators.

Each calls `torch.ops.hdtorch`, or in a portable copy the reference. `_portable` is a TorchScript
constant, so a scripted module holds only one of the two. TorchScript sees that constant only from a
module's own methods, so `with_operators` copies these into `Module`.
"""

import inspect
from typing import TypeVar

import torch
from torch import Tensor, nn

from hdtorch._core.inputs import as_rows, like_rows, widen
from hdtorch.backends import gradients, reference

Kind = TypeVar("Kind", bound=type)


def with_operators(kind: Kind) -> Kind:
    """Gives a class the methods of `Operators`, without making that a base of every model."""
    for name, method in vars(Operators).items():
        if inspect.isfunction(method) and not name.startswith("__"):
            setattr(kind, name, method)
    return kind


class Operators(nn.Module):
    _portable: bool
    _like: Tensor

    def _pack(self, x: Tensor) -> Tensor:
        if self._portable:
            return reference.pack(x.detach())
        return like_rows(torch.ops.hdtorch.pack(as_rows(x.detach())), x)

    def _sign(self, x: Tensor) -> Tensor:
        """±1 for rows [n, D] of float32 or float64."""
        if self._portable:
            return reference.sign(x)
        return torch.ops.hdtorch.sign(x)

    def _unpack(self, words: Tensor, dim: int) -> Tensor:
        if self._portable:
            return reference.unpack(words, dim)
        return like_rows(torch.ops.hdtorch.unpack(as_rows(words), dim), words)

    def _permute(self, words: Tensor, dim: int, shifts: int) -> Tensor:
        if self._portable:
            return reference.permute(words, dim, shifts)
        return like_rows(torch.ops.hdtorch.permute(as_rows(words), dim, shifts), words)

    def _inner(self, a: Tensor, b: Tensor, dim: int) -> Tensor:
        if self._portable:
            distances = reference.hamming(a, b)
        else:
            distances = torch.ops.hdtorch.hamming(a, b)
        return torch.rsub(distances, dim, alpha=2).to(torch.float32) / dim

    def _linear(self, words: Tensor, weight: Tensor) -> Tensor:
        """[n, W], [k, D] -> [n, k]"""
        if self._portable:
            return reference.linear(words.unsqueeze(0), weight.unsqueeze(0)).squeeze(0)
        return gradients.linear(words.unsqueeze(0), weight.unsqueeze(0)).squeeze(0)

    def _dots(self, rows: Tensor, vectors: Tensor, dim: int) -> Tensor:
        """⟨row, vector⟩ [n, k], where either side is floats or packed words."""
        if rows.dtype != torch.int64:
            return reference.matmul(rows, self._floats(vectors, dim, rows).t()) / dim
        if vectors.dtype == torch.int64:
            return self._inner(rows, vectors, dim)
        return self._linear(rows, vectors)

    def _floats(self, vectors: Tensor, dim: int, x: Tensor) -> Tensor:
        """`vectors` as floats. Packed words are unpacked on the device of x."""
        if vectors.dtype != torch.int64:
            return vectors
        # Depending on x also keeps torch.jit.freeze from storing the unpacked floats.
        return self._unpack(vectors.to(x.device), dim).to(widen(self._like).dtype)

    def _accumulate(self, words: Tensor, weights: Tensor, dim: int) -> Tensor:
        """[B, m, W], [B, m, k] -> [B, k, D]"""
        if self._portable:
            return reference.accumulate(words, weights, dim)
        return gradients.accumulate(words, weights, dim)

    def _encode_product(self, x: Tensor, columns: Tensor, dim: int) -> Tensor:
        if self._portable:
            return reference.encode_product(x.detach(), columns, dim)
        return torch.ops.hdtorch.encode_product(x.detach(), columns, dim)

    def _encode_record(
        self, x: Tensor, columns: Tensor, roles: Tensor, ties: Tensor, dim: int
    ) -> Tensor:
        if self._portable:
            return reference.encode_record(x.detach(), columns, roles, ties, dim)
        return torch.ops.hdtorch.encode_record(x.detach(), columns, roles, ties, dim)

    def _encode_ngram(self, tokens: Tensor, columns: Tensor, n: int, dim: int) -> Tensor:
        if self._portable:
            return reference.encode_ngram(tokens, columns, n, dim)
        return torch.ops.hdtorch.encode_ngram(tokens, columns, n, dim)

    def _count_windows(self, x: Tensor, bank: list[Tensor], positions: int) -> Tensor:
        taps, weights, thresholds, masks, codes, affine = bank
        if self._portable:
            return reference.count_windows(
                x.detach(), taps, weights, thresholds, masks, codes, affine, positions
            )
        return torch.ops.hdtorch.count_windows(
            x.detach(), taps, weights, thresholds, masks, codes, affine, positions
        )

    def _topk(self, queries: Tensor, keys: Tensor, k: int) -> tuple[Tensor, Tensor]:
        if self._portable:
            return reference.topk(queries, keys, k)
        return torch.ops.hdtorch.topk(queries, keys, k)
