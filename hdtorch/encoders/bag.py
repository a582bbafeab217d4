"""A text as a sparse vector, which bundles one component for each of its n-grams."""

import math
from collections.abc import Iterable, Mapping

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import embedding_bag

from hdtorch._core.inputs import in_chunks, is_concrete, widen
from hdtorch._core.state.roles import Roles
from hdtorch.encoders.shared import grams
from hdtorch.encoders.shared.builtin import Builtin
from hdtorch.encoders.shared.inputs import ANY_ROW
from hdtorch.encoders.shared.tokens import as_tokens

# These constants and `shares` are judgements.
CHUNK = 1 << 15  # Tokens at a time, so that their keys stay in cache.
_MANY_TEXTS = 500  # From this many texts on, an n-gram must occur in two of them.


class BagEncoder(Builtin):
    """Each known n-gram of a text adds its inverse document frequency to its component, once.

    The n-grams of each kind are then scaled to that kind's share of ⟨φ, φ⟩ = 1. With fewer
    components than n-grams, several share one.

    Args:
        keys: The sorted keys of the known n-grams, after a −1 that stands for all others.
        rarities: Their inverse document frequencies, with a zero for the −1.
        dim: D.
    """

    _roles = Roles(constant=("keys", "halvings"), learned=("keys", "rarities", "halvings"))
    keys: Tensor
    rarities: Tensor
    halvings: Tensor  # A byte for each component: how often it is halved. Empty if none is.

    def __init__(self, keys: Tensor, rarities: Tensor, dim: int) -> None:
        super().__init__(dim, False, ANY_ROW)
        self.shares = [0.45, 0.17, 0.14, 0.24]  # Of the kinds that `grams.keys` gives.
        self.register_buffer("rarities", rarities)
        self._set_constants(keys=keys, halvings=keys.new_zeros(0, dtype=torch.uint8))

    @classmethod
    def of(cls, chunks: Iterable[Tensor], most: int, dim: int | None) -> "BagEncoder":
        """Builds an encoder for the `most` commonest n-grams of some texts' tokens."""
        found, texts = [], 0
        for tokens in chunks:
            keys = grams.distinct(torch.cat(grams.keys(tokens), 1)).numpy()
            found.append(keys[keys >= 0])
            texts += len(tokens)
        keys, counts = np.unique(np.concatenate(found), return_counts=True)
        most = min(most, (counts > 1).sum()) if texts >= _MANY_TEXTS else most
        kept = np.sort(np.argsort(-counts, kind="stable")[:most])
        rarities = torch.tensor(np.append(0, 1 + np.log((1 + texts) / (1 + counts[kept]))))
        known = torch.tensor(np.append(-1, keys[kept]), dtype=torch.int32)
        return cls(known, rarities.float(), dim or len(known))

    def bags(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """φ / √D as sparse rows: the indices of components [n, G], and what is added to each."""
        components: list[Tensor] = []
        values: list[Tensor] = []
        for share, found in zip(self.shares, grams.keys(as_tokens(x))):
            found = grams.distinct(found)
            places = self._places(found)
            value = _at(self.rarities, places) * (_at(self.keys, places) == found)
            norms = value.square().sum(1, keepdim=True).clamp(min=1.0).sqrt()
            components.append(places)
            values.append(value * (math.sqrt(share) / norms))
        places, value = torch.cat(components, 1) % self.dim, torch.cat(values, 1)
        if self.halvings.shape[0] > 0:
            value = value * torch.pow(0.5, _at(self.halvings, places).to(value.dtype))
        return places, value

    def _places(self, found: Tensor) -> Tensor:
        """For each key found, the index of the last known key that is not above it."""
        if self._portable:  # ONNX has no searchsorted.
            places = torch.zeros_like(found)
            for power in range(24, -1, -1):
                further = (places + (1 << power)).clamp(max=self.keys.shape[0] - 1)
                places = torch.where(_at(self.keys, further) <= found, further, places)
            return places
        return torch.searchsorted(self.keys, found, right=True, out_int32=True) - 1

    def _dense(self, x: Tensor) -> Tensor:
        components, values = self.bags(x)
        dense = values.new_zeros(x.shape[0], self.dim).scatter_add(1, components.long(), values)
        return (dense * math.sqrt(self.dim)).to(widen(self._like).dtype)

    def score_rows(self, rows: Tensor, vectors: Tensor) -> Tensor:
        table = self._floats(vectors, self.dim, rows).t()
        if not torch.jit.is_scripting():
            if is_concrete(rows) and 16 * rows.numel() > self.dim:  # Then a copy of `table` pays.
                step = max(CHUNK // max(rows.shape[1], 1), 1)
                return in_chunks(self._summed, rows, step, table.contiguous())
        return self._summed(rows, table)

    def _summed(self, x: Tensor, table: Tensor) -> Tensor:
        components, values = self.bags(x)
        values = values.to(table.dtype) / math.sqrt(self.dim)
        return embedding_bag(components, table, mode="sum", per_sample_weights=values)

    def _flaw(self, state: Mapping[str, Tensor]) -> str:
        keys = state["keys"]
        if keys.dim() != 1 or keys.shape != state["rarities"].shape or keys.dtype != torch.int32:
            return "its keys and their rarities disagree"
        if state["halvings"].shape not in ((0,), (self.dim,)):
            return "its halvings do not match its components"
        return "" if keys[:1].tolist() == [-1] and (keys.diff() > 0).all() else "its keys are mixed"


def _at(values: Tensor, places: Tensor) -> Tensor:
    return values.index_select(0, places.flatten()).view_as(places)
