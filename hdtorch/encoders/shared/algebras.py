"""Lets an embedding of Torchhd serve as an encoder, in any of that library's algebras."""

import copy
import math
from typing import Any

import torch
from torch import Tensor, nn

from hdtorch._core.inputs import require, set_aside_nan, widen
from hdtorch.encoders.shared.builtin import Builtin
from hdtorch.encoders.shared.foreign import as_real
from hdtorch.encoders.shared.inputs import NUMBER, InputForm, restore_nan

_NOT_RANDOM = {"Empty", "Identity", "Thermometer"}


def is_torchhd(module: object) -> bool:
    return any(kind.__module__ == "torchhd.embeddings" for kind in type(module).__mro__)


class TorchhdEncoder(Builtin):
    """Real components whose kernel is the embedding's `torchhd.cosine_similarity`."""

    def __init__(self, embedding: Any) -> None:
        # Torchhd's Density keeps a key for each column, and the other attributes in those.
        table = getattr(embedding, "key", embedding)
        algebra = getattr(table, "vsa", None) or table.vsa_tensor.__name__.removesuffix("Tensor")
        block = getattr(table.weight, "block_size", 0)
        if algebra in ("BSBC", "MCR", "CGR") and not block:
            block = table.vsa_kwargs["block_size"]
        waves = block if block % 2 else block // 2
        per_component = {"FHRR": 2, "BSBC": block, "MCR": waves, "CGR": waves}.get(algebra, 1)
        size = getattr(table, "embedding_dim", None) or table.out_features
        width = getattr(table, "in_features", None) or table.num_embeddings
        form = NUMBER if isinstance(embedding, nn.Embedding) else InputForm(1, width)
        bipolar = algebra in ("BSC", "MCR", "CGR")
        super().__init__(size * per_component, bipolar, form, algebra=algebra)
        self.module, self.algebra, self._block = _with_plain_weights(embedding), algebra, block
        self._takes_symbols = form == NUMBER and not {"low", "phase"} & vars(embedding).keys()
        self._follow_tensors(self.module)
        self.learnable = any(weight.requires_grad for weight in self.module.parameters())
        if (weight := next(self.module.parameters())).is_complex():
            self._become_like(weight.real)
        elif not weight.is_floating_point():
            self._become_like(self._like.to(weight.device))

    def _dense(self, x: Tensor) -> Tensor:
        x, nan_factor = set_aside_nan(x)
        if self._takes_symbols:
            is_known = x == x.long().clamp(0, self.module.num_embeddings - 1)
            require(is_known, "x holds an unknown symbol")
            x = x.long()
        elif self._event_axes == 0:  # It only looks up a level, so large numbers keep their digits.
            x = widen(x) if x.is_floating_point() else x.double()
        else:
            x = x.to(self._like.dtype)
        vectors = self.module(x)
        dense = self._components(vectors.as_subclass(Tensor)).to(widen(self._like).dtype)
        return restore_nan(dense, nan_factor)

    def _components(self, vectors: Tensor) -> Tensor:
        block = self._block
        if self.algebra == "BSC":
            return 1 - 2 * vectors.bool().float()
        if self.algebra == "BSBC":  # Its similarity is the share of blocks that are equal.
            return nn.functional.one_hot(vectors.long(), block).flatten(1) * math.sqrt(block)
        if self.algebra in ("MCR", "CGR"):
            # Their similarity falls linearly with the distance around a circle, as does the
            # correlation of a square wave over all its shifts. The shifts count in half steps.
            shifts = torch.arange(0, block, 1 if block % 2 else 2, device=vectors.device)
            is_low = (2 * vectors.long().unsqueeze(2) - shifts) % (2 * block) >= block
            return 1 - 2 * is_low.flatten(1).float()
        real = as_real(vectors) if vectors.is_complex() else widen(vectors)
        return nn.functional.normalize(real, dim=1) * math.sqrt(self.dim)

    def _stream(self) -> int:
        """Equal weights count as one seed, and so do all that are not random."""
        if {kind.__name__ for kind in type(self.module).__mro__} & _NOT_RANDOM:
            return -1
        weight = next(self.module.parameters()).as_subclass(Tensor)
        return hash(tuple(weight[0].tolist() + weight[-1].tolist()))


def _with_plain_weights(embedding: nn.Module) -> Any:
    """A copy on the same memory. Torchhd's own tensor classes fail in `deepcopy` and safe loading.

    Weights that train are kept as they are, since an optimiser may already hold them.
    """
    fixed = (weight for weight in embedding.parameters() if not weight.requires_grad)
    weights = {id(weight): weight for weight in embedding.parameters()}
    weights |= {id(weight): nn.Parameter(weight.as_subclass(Tensor), False) for weight in fixed}
    return copy.deepcopy(embedding, weights)
