"""What the encoders that start from a random projection share."""

from collections.abc import Collection
from typing import Any

import torch
from torch import Tensor

from hdtorch._core.inputs import as_count, widen
from hdtorch._core.limits import MAX_DIM, require_memory
from hdtorch._core.modes import is_recorded, is_tracked
from hdtorch._core.state import pretrained
from hdtorch._core.state.roles import Roles
from hdtorch.backends import reference
from hdtorch.backends.reference import matmul
from hdtorch.encoders.shared.inputs import InputForm
from hdtorch.encoders.shared.seeds import generator, stream
from hdtorch.encoders.shared.surrogate import Surrogate, carrier


def _sharded_like(tensor: Any, whole: Tensor) -> Tensor:
    """This rank's part of `whole`, if `fully_shard` has spread `tensor` over several."""
    if not hasattr(tensor, "device_mesh"):
        return whole
    from torch.distributed.tensor import distribute_tensor

    return distribute_tensor(whole, tensor.device_mesh, tensor.placements, src_data_rank=None)


class Projected(Surrogate):
    """φ(x) is a function of W x, for a random matrix W [dim, in_features] of unit variance.

    A dense W is standard normal, and is `weight`. A structured one is the product of signed
    Hadamard matrices that csrc/projection.h defines, and only its seed is kept. Either of the two
    is the `source` that the hooks take as their second operand.
    """

    __constants__ = [*Surrogate.__constants__, "structured", "_margin"]
    _roles = Roles(constant=("_seed",), seeded=("_seed",))
    structured = False
    _margin = 0.2  # Within it of the threshold, bits pass a gradient: kRamp of csrc/projection.h.
    weight: Tensor
    _seed: Tensor

    def __init__(
        self,
        in_features: int,
        dim: int,
        bipolar: bool,
        seed: int | None,
        structured: bool = False,
        **config: Any,
    ) -> None:
        if structured:
            config["structured"] = True
        width = as_count(in_features, "in_features", 1, MAX_DIM if structured else 1 << 62)
        super().__init__(dim, bipolar, InputForm(1, width), **config)
        self._fused = self.bipolar
        self.in_features, self.structured = width, bool(structured)
        self._set_constants(_seed=torch.tensor(stream(seed, self._kind()), device="cpu"))
        if structured:
            self._features = width  # The columns that reach the transforms.
            return
        if not self._like.is_meta:
            require_memory(4.0 * self.dim * self.in_features, "the projection matrix")
        self.register_buffer("weight", self._drawn("weight"))

    def extra_repr(self) -> str:
        sizes = f"in_features={self.in_features}, dim={self.dim}"
        return sizes + ", structured=True" * self.structured

    def _drawn(self, name: str) -> Tensor:
        """`weight` or `phases`. A seed gives the same ones on every device and in every dtype."""
        seed, like = self._stream(), widen(self._like)
        options: Any = {"dtype": torch.float32, "device": "meta" if like.is_meta else "cpu"}
        assert seed is not None
        if name == "weight":
            values = torch.randn(self.dim, self.in_features, generator=generator(seed), **options)
        else:
            values = 2 * torch.pi * torch.rand(self.dim, generator=generator(seed ^ 1), **options)
        return values.to(like)

    def _initialize_tensors(self, names: Collection[str]) -> None:
        super()._initialize_tensors(names)
        for name in ("weight", "phases"):
            # Hugging Face shields what it has loaded from `nn.init`, but not from `copy_`.
            if name in names and not pretrained.is_loaded(tensor := getattr(self, name)):
                tensor.copy_(_sharded_like(tensor, self._drawn(name)))

    # The matrix

    def _source(self) -> Tensor:
        seed = self._seed  # Reading it also refuses a `weight` that is a mean of two seeds'.
        if self.structured:
            return seed
        else:
            return widen(self.weight)

    def _project(self, x: Tensor, source: Tensor) -> Tensor:
        """[n, in_features] -> [n, dim]"""
        if self.structured:
            x = x.to(widen(self._like).dtype)
            if self._portable:
                return reference.hadamard(x, source, self.dim, self._features)
            return torch.ops.hdtorch.hadamard(x, source, self.dim)
        else:
            return matmul(x, source.t())

    def _project_back(self, y: Tensor, source: Tensor) -> Tensor:
        """The transpose of `_project`, in float64."""
        if self.structured:
            return torch.ops.hdtorch.hadamard_adjoint(y, source, self._features).double()
        return matmul(y, source).double()

    # The threshold

    def _bits(self, operands: list[Tensor], marked: bool) -> tuple[Tensor, Tensor]:
        """A third operand, if any, holds the `phases` or the `_waves` of Fourier features."""
        x, source = operands[0].detach(), operands[1]
        cosine = operands[2] if len(operands) > 2 else None
        if self.structured:
            if self._portable:
                return reference.encode_hadamard(
                    x, source, cosine, self.dim, marked, self._features
                )
            return torch.ops.hdtorch.encode_hadamard(x, source, cosine, self.dim, marked)
        elif self._portable:
            return reference.encode_projection(x, source.detach(), cosine, marked)
        else:
            return torch.ops.hdtorch.encode_projection(x, source.detach(), cosine, marked)

    def _ramp(self, operands: list[Tensor]) -> Tensor:
        """What a bipolar encoder thresholds, scaled so that `near` is where it lies within ±1."""
        raise NotImplementedError

    def _gate(self, y: Tensor, near: Tensor) -> Tensor:
        """Twice y at the components `near` their threshold, and zero elsewhere."""
        return torch.addcmul(y, y, self._unpack(near, self.dim).to(y.dtype), value=-1)

    def _relaxed(self, operands: list[Tensor], words: Tensor, near: Tensor) -> Tensor:
        return self._unpack(words, self.dim) + self._gate(carrier(self._ramp(operands)), near) / 2

    def _fewest_rows(self) -> int:
        """Each chunk reads the whole of a dense matrix. 512 rows are judged to pay for that."""
        return 1 if self.structured else min(self._width, 512)

    def _dense_wants_grad(self, x: Tensor) -> bool:
        if not torch.jit.is_scripting():
            # A saved graph of a dense projection has a gradient whatever it was recorded with.
            if not self.structured and (is_recorded() or is_tracked(self.weight)):
                return True
        return self._wants_grad(x)
