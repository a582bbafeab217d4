"""The base of every hdtorch module, which routes its operators, and `portable`."""

import copy
from typing import TypeVar

import torch
from torch import Tensor, nn

from hdtorch._inputs import as_rows, like_rows
from hdtorch._state import Stateful
from hdtorch.backends import gradients, reference

M = TypeVar("M", bound=nn.Module)


class Module(Stateful):
    """Calls `torch.ops.hdtorch`, or in a portable copy the reference functions.

    `_portable` is a constant, so TorchScript compiles one branch only.
    """

    __constants__ = ["_portable"]
    _portable = False

    def _pack(self, x: Tensor) -> Tensor:
        if self._portable:
            return reference.pack(x.detach())
        else:
            return like_rows(torch.ops.hdtorch.pack(as_rows(x.detach())), x)

    def _sign(self, x: Tensor) -> Tensor:
        """Of rows in at least float32."""
        if self._portable:
            return reference.sign(x)
        else:
            return torch.ops.hdtorch.sign(x)

    def _unpack(self, words: Tensor, dim: int) -> Tensor:
        if self._portable:
            return reference.unpack(words, dim)
        else:
            return like_rows(torch.ops.hdtorch.unpack(as_rows(words), dim), words)

    def _permute(self, words: Tensor, dim: int, shifts: int) -> Tensor:
        if self._portable:
            return reference.permute(words, dim, shifts)
        else:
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
        else:
            return gradients.linear(words.unsqueeze(0), weight.unsqueeze(0)).squeeze(0)

    def _accumulate(self, words: Tensor, weights: Tensor, dim: int) -> Tensor:
        """[B, m, W], [B, m, k] -> [B, k, D]"""
        if self._portable:
            return reference.accumulate(words, weights, dim)
        else:
            return gradients.accumulate(words, weights, dim)

    def _encode_product(self, x: Tensor, columns: Tensor, dim: int) -> Tensor:
        if self._portable:
            return reference.encode_product(x.detach(), columns, dim)
        else:
            return torch.ops.hdtorch.encode_product(x.detach(), columns, dim)

    def _encode_record(
        self, x: Tensor, columns: Tensor, roles: Tensor, ties: Tensor, dim: int
    ) -> Tensor:
        if self._portable:
            return reference.encode_record(x.detach(), columns, roles, ties, dim)
        else:
            return torch.ops.hdtorch.encode_record(x.detach(), columns, roles, ties, dim)

    def _encode_ngram(self, tokens: Tensor, columns: Tensor, n: int, dim: int) -> Tensor:
        if self._portable:
            return reference.encode_ngram(tokens, columns, n, dim)
        else:
            return torch.ops.hdtorch.encode_ngram(tokens, columns, n, dim)


def has_hooks(module: nn.Module) -> bool:
    """Whether calling the module does more than its `forward`."""
    forward = module._forward_hooks or module._forward_pre_hooks
    return bool(forward or module._backward_hooks or module._backward_pre_hooks)


def portable(model: M) -> M:
    """A copy of `model` that uses stock torch operators only.

    Scripted, traced or exported, it loads where hdtorch is not installed. It gives the same bits,
    more slowly. `model` may be any network that holds hdtorch modules.
    """
    clone = copy.deepcopy(model)
    for module in clone.modules():
        if hasattr(type(module), "_portable"):
            module._portable = True  # type: ignore[assignment]
    return clone
