import math

import torch
from torch import Tensor, nn

from hdtorch._inputs import as_count, as_rows, as_tensor, like_rows, widen
from hdtorch._limits import MAX_DIM, require_memory
from hdtorch._module import Module
from hdtorch._state import Names
from hdtorch.functional import sign


class Readout(Module):
    """A linear layer on hypervectors, y = W φ + b, that also takes them packed.

    The bipolar form is y = s ⊙ (sign(W) φ) / √D + b, with a learned scale s for each output. It
    trains through the sign, and runs on popcounts for packed input in evaluation.

    Args:
        dim: D.
        out_features: k.
        bipolar: Whether the weights count by their signs only.

    Shapes: floats [..., dim], or int64 words [..., W] -> [..., out_features].

    >>> import hdtorch as hd
    >>> layer, words = Readout(640, 3, bipolar=True).eval(), hd.packed.pack(torch.randn(5, 640))
    >>> torch.allclose(layer(words), layer(hd.packed.unpack(words, 640)), atol=1e-6)
    True
    """

    __constants__ = [*Module.__constants__, "dim", "out_features", "bipolar"]
    _ordinary: Names = ("_like", "bias", "scale")

    def __init__(self, dim: int, out_features: int, bipolar: bool = False) -> None:
        dim, out_features = as_count(dim, "dim", 1, MAX_DIM), as_count(out_features, "out_features")
        super().__init__(dim=dim, out_features=out_features, bipolar=bool(bipolar))
        self.dim, self.out_features, self.bipolar = dim, out_features, bool(bipolar)
        require_memory(4.0 * out_features * dim, "the weight")
        self.weight = nn.Parameter(torch.empty(out_features, dim))
        self.bias = nn.Parameter(torch.empty(out_features))
        if bipolar:
            self.scale = nn.Parameter(torch.empty(out_features))
        self.reset_parameters()

    def reset_parameters(self) -> None:
        nn.init.uniform_(self.weight, -(self.dim**-0.5), self.dim**-0.5)
        nn.init.zeros_(self.bias)
        if self.bipolar:
            nn.init.ones_(self.scale)

    def extra_repr(self) -> str:
        return f"dim={self.dim}, out_features={self.out_features}, bipolar={self.bipolar}"

    def forward(self, x: Tensor) -> Tensor:
        if not torch.jit.is_scripting():
            x = as_tensor(x, "x", self._like.device)
        if x.dim() == 0:
            raise ValueError("x must have at least one axis")
        if self._is_packed(x):
            if self.bipolar and not self.training:
                dots = self._inner(as_rows(x), self._pack(self.weight), self.dim) * self.dim
            else:
                dots = self._linear(as_rows(x), self._weights()) * self.dim
        else:
            dots = as_rows(x).to(self.weight.dtype) @ self._weights().t()
        if self.bipolar:
            dots = dots * (widen(self.scale) / math.sqrt(self.dim))
        return like_rows((dots + self.bias).to(self._like.dtype), x)

    def _weights(self) -> Tensor:
        return sign(self.weight) if self.bipolar else self.weight

    def _is_packed(self, x: Tensor) -> bool:
        width = (self.dim + 63) // 64
        if torch.jit.is_tracing():
            return x.dtype == torch.int64
        if x.dtype == torch.int64 and x.shape[-1] == width:
            return True
        if x.shape[-1] != self.dim:
            raise ValueError(
                f"x must have {self.dim} components, or {width} packed words of dtype int64; "
                f"got {x.shape[-1]}"
            )
        return False
