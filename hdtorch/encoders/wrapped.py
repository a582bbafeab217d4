"""Lets a user's own module, with only `dim` and `forward`, serve as an encoder."""

import itertools

import torch
from torch import Tensor, nn

from hdtorch._inputs import widen
from hdtorch.encoders.base import Encoder


class CustomEncoder(Encoder):
    """Hands the module rows [n, ...], with floats in the dtype of its own tensors."""

    def __init__(self, module: nn.Module) -> None:
        super().__init__(module.dim, False, -1)  # type: ignore[arg-type]
        self.module = module
        self.learnable = any(True for _ in module.parameters())
        tensors = itertools.chain(module.parameters(), module.buffers())
        floats = [t for t in tensors if t.is_floating_point()]
        self._like = floats[0].detach().new_ones(()) if floats else self._like
        # Integers stay integers for a module that may look them up.
        self._indexes = not floats or any(isinstance(m, nn.Embedding) for m in module.modules())

    def _dense(self, x: Tensor) -> Tensor:
        if x.is_floating_point() or not self._indexes:
            x = x.to(self._like.dtype)
        dense = self.module(x)
        if dense.dim() == 3:
            dense = dense.squeeze(1)
        if not torch.jit.is_tracing() and list(dense.shape) != [x.shape[0], self.dim]:
            raise ValueError(f"the encoder must give one vector of {self.dim} for each row of x")
        return widen(dense)

    def _streams(self) -> list[int]:
        inner = [m for m in self.module.modules() if isinstance(m, Encoder)]
        return [id(self.module), *(stream for m in inner for stream in m._streams())]


def as_encoder(encoder: nn.Module) -> Encoder:
    if isinstance(encoder, Encoder):
        return encoder
    if not isinstance(encoder, nn.Module) or not hasattr(encoder, "dim"):
        raise TypeError(f"encoder must be an nn.Module with a dim, got {type(encoder).__name__}")
    return CustomEncoder(encoder)
