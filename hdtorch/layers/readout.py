import math
from collections.abc import Mapping

import torch
from torch import Tensor, nn

from hdtorch._inputs import as_count, as_rows, as_tensor, like_rows, widen
from hdtorch._limits import MAX_DIM, require_memory
from hdtorch._modes import is_recorded, is_tracked
from hdtorch._module import Module
from hdtorch._state import Roles
from hdtorch.backends.reference import matmul


class Readout(Module):
    """A linear layer on hypervectors, y = W φ + b, that also takes them packed.

    The bipolar form is y = s ⊙ (sign(W) φ) / √D + b, with a learned scale s for each output. It
    trains through the sign, and runs on popcounts for packed input in evaluation. Sums are taken
    in at least float32, under autocast too.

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
    _roles = Roles(ordinary=("bias", "scale"))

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
            scores = self._scores(as_rows(x), not self.training or self._is_fixed())
            return like_rows(self._outputs(scores, self.dim), x)
        return like_rows(self._outputs(self._dots(as_rows(x)), 1), x)

    def _weights(self, x: Tensor) -> Tensor:
        """The floats that the input x meets."""
        return self._sign(self.weight) if self.bipolar else self.weight

    def _bits(self) -> Tensor:
        return self._pack(self.weight)

    def _is_fixed(self) -> bool:
        """Whether the weight needs no gradient."""
        if not torch.jit.is_scripting():
            return not (self.training if is_recorded() else is_tracked(self.weight))
        return not (self.weight.requires_grad and torch.is_grad_enabled())

    def _dots(self, x: Tensor) -> Tensor:
        """W φ for float rows."""
        return matmul(x, self._weights(x).t())

    def _scores(self, words: Tensor, fixed: bool) -> Tensor:
        """W φ / D for packed rows."""
        if self.bipolar:
            if fixed:
                return self._inner(words, self._bits(), self.dim)
        return self._linear(words, self._weights(words))

    def _outputs(self, products: Tensor, factor: int) -> Tensor:
        """y, from W φ / factor."""
        if self.bipolar:
            y = torch.addcmul(
                self.bias, products, widen(self.scale), value=factor / math.sqrt(self.dim)
            )
        else:
            y = torch.add(self.bias, products, alpha=factor)
        return y.to(self._like.dtype)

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


class PackedReadout(Readout):
    """What `freeze` makes of a bipolar `Readout`: the signs of its weights, as packed words."""

    words: Tensor

    def __init__(self, readout: Readout) -> None:
        Module.__init__(self, dim=readout.dim, out_features=readout.out_features)
        self.dim, self.out_features, self.bipolar = readout.dim, readout.out_features, True
        if not (readout.weight.is_meta or readout.weight.isfinite().all()):
            raise ValueError("the weight of a Readout holds NaN or infinity, so it has no signs")
        self.register_buffer("words", readout._bits())
        self.bias, self.scale = readout.bias, readout.scale
        self._like, self._portable = readout._like, readout._portable
        self._header = self._header.to(self._like.device)

    def reset_parameters(self) -> None:
        raise RuntimeError("a frozen readout has no weights to reset")

    def _flaw(self, state: Mapping[str, Tensor]) -> str:
        stray = self.dim % 64 and (state["words"][:, -1] >> self.dim % 64).any()
        return "its words have set bits past dim" if stray else ""

    def _weights(self, x: Tensor) -> Tensor:
        # If they did not depend on x, torch.jit.freeze would store the unpacked floats.
        return self._unpack(self.words.to(x.device), self.dim).to(widen(self._like).dtype)

    def _bits(self) -> Tensor:
        return self.words

    def _is_fixed(self) -> bool:
        return True

    def _dots(self, x: Tensor) -> Tensor:
        dots = self._linear(self.words, x.to(widen(self._like).dtype)) * self.dim
        return dots.t().clone(memory_format=torch.contiguous_format)
