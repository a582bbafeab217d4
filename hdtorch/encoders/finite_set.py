from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor, nn

from hdtorch._inputs import as_count, as_positive, in_chunks, zeroed
from hdtorch._state import Roles
from hdtorch.encoders.base import Encoder, Part
from hdtorch.encoders.wrapped import as_encoder
from hdtorch.measure.domain import FiniteSet
from hdtorch.measure.normalization import solve_normalizer


class FiniteSetEncoder(Encoder):
    """Gives any encoder a measure: 1 / |X| on each point of a finite universe X.

    The encoding is φ + ε, and n(x) = ⟨φ(x) + ε, 1_X⟩ for members and new points alike. For a point
    that resembles no member, n is kept above a hundredth of the members' least.

    Args:
        encoder: φ. If it is bipolar, `packed` gives its bits, without ε.
        universe: The points of X.
        offset: ε, which keeps inner products positive in spite of noise.
        keep: How many components to keep, of those that vary most over X. It becomes `dim`.

    >>> import hdtorch as hd
    >>> words = ["hyper", "hyperbola", "dimension"]
    >>> encoder = FiniteSetEncoder(hd.NGramEncoder(128, 3, 1000, seed=0), words, offset=0.04)
    >>> hd.inner(encoder.normalized(words), encoder.ones()).round(decimals=3)
    tensor([1., 1., 1.])
    """

    __constants__ = [*Encoder.__constants__, "offset", "_selects", "_packs"]
    _roles = Roles(exact=("universe", "_unit", "_least"), learned=("universe",))
    _measured = True
    universe: Tensor
    _kept: Tensor
    _unit: Tensor  # 1_X
    _least: Tensor

    def __init__(
        self, encoder: nn.Module, universe: Any, *, offset: float = 0.0, keep: int | None = None
    ) -> None:
        inner = as_encoder(encoder)
        dim = inner.dim if keep is None else as_count(keep, "keep", 1, inner.dim)
        offset = as_positive(offset, "offset", or_zero=True)
        bipolar = inner.bipolar and offset == 0
        super().__init__(dim, bipolar, inner._event_axes, inner._width, offset=offset)
        self.encoder = inner
        self.offset = offset
        self.learnable = inner.learnable
        self._selects = dim < inner.dim
        self._packs = inner.bipolar
        self._follow(inner)
        points = inner._table(universe)[0].detach().clone()
        if len(points) == 0:
            raise ValueError("universe must hold at least one point")
        self.register_buffer("universe", points)
        with torch.no_grad():
            self.register_buffer("_kept", self._most_varied(points))
            self._normalize(points)

    def extra_repr(self) -> str:
        return f"size={len(self.universe)}, offset={self.offset}, dim={self.dim}"

    def _most_varied(self, points: Tensor) -> Tensor:
        if not self._selects:
            return torch.zeros(0, dtype=torch.int64, device=points.device)
        inner, share = self.encoder, self._like.new_ones(len(points), 1).double() / len(points)
        variance = -inner._transform(points, share, False)[0].square()
        for rows in () if inner.bipolar else points.split(inner._chunk()):
            variance += inner._dense(rows).double().square().sum(0) / len(points)
        order = variance.round(decimals=12).argsort(descending=True, stable=True)
        return order[: self.dim].sort().values

    def _normalize(self, points: Tensor) -> None:
        words = self._signs(points) if self._packs else None

        def transform(g: Tensor) -> Tensor:
            weights = g.unsqueeze(1) / len(points)
            if words is None:
                return self._transform(points, weights, False)
            sums = self._accumulate(words.unsqueeze(0), weights.unsqueeze(0), self.dim)[0]
            return sums + self.offset * weights.sum()

        def integrate(g: Tensor) -> Tensor:
            vector = transform(g)
            if words is None:
                return self._inverse(points, vector, False)[:, 0]
            return self._linear(words, vector)[:, 0] + self.offset * vector.mean()

        n = solve_normalizer(integrate, self._like.new_ones(len(points), dtype=torch.float64))
        self.register_buffer("_unit", transform(1 / n)[0])
        self.register_buffer("_least", n.min() / 100)

    def _flaw(self, state: Mapping[str, Tensor]) -> str:
        inside = ((state["_kept"] >= 0) & (state["_kept"] < self.encoder.dim)).all()
        return (
            "" if inside and state["_least"] > 0 else "its kept components or norms are impossible"
        )

    def _convert(self, x: Any) -> Tensor:
        return self.encoder._convert(x)

    def _wants_grad(self, x: Tensor) -> bool:
        return self.encoder._wants_grad(x)

    def _chunk(self) -> int:
        return self.encoder._chunk()

    def _domain(self) -> FiniteSet:
        return FiniteSet(self.universe)

    def _ones(self) -> Tensor:
        return self._unit.clone()

    def _dense(self, x: Tensor) -> Tensor:
        dense = self.encoder._dense(x)
        return (dense.index_select(1, self._kept) if self._selects else dense) + self.offset

    def _select(self, words: Tensor) -> Tensor:
        return self._pack(self._unpack(words, self.encoder.dim).index_select(1, self._kept))

    def _words(self, x: Tensor) -> Tensor:
        if not self._packs:
            raise ValueError("this encoder is not bipolar, so it has no packed form")
        return self._signs(x)

    def _signs(self, x: Tensor) -> Tensor:
        words = self.encoder._signs(x)
        if not torch.jit.is_scripting():
            if self._selects:
                return in_chunks(self._select, words, max(1, (1 << 21) // self.encoder.dim))
        return self._select(words) if self._selects else words

    def _energy(self, x: Tensor) -> Tensor:
        if self._packs:
            mean = self._linear(self._signs(x), torch.ones_like(self._unit).unsqueeze(0))
            return 1 + self.offset * (2 * mean.squeeze(1) + self.offset)
        return self._dense(x).square().mean(1)

    def _norm(self, x: Tensor) -> Tensor:
        finite = zeroed(x) if x.is_floating_point() else x
        if torch.jit.is_scripting():
            scores = self._score(finite, self._unit.unsqueeze(0))
        else:
            scores = self._score_in_chunks(finite, self._unit.unsqueeze(0))
        return torch.maximum(scores.squeeze(1), self._least)

    def _parts(self, x: Tensor) -> list[Part]:
        if self._packs:
            return [Part(self._signs(x), self.dim, offset=self.offset)]
        return super()._parts(x)

    def _score(self, x: Tensor, weight: Tensor) -> Tensor:
        if self._packs and not self._wants_grad(x):
            return self._linear(self._signs(x), weight) + self.offset * weight.mean(1)
        return self._dense_score(x, weight)

    def _sum(self, x: Tensor, weights: Tensor) -> Tensor:
        if self._packs and not self._wants_grad(x):
            words = self._signs(x).unflatten(0, [weights.shape[0], weights.shape[1]])
            sums = self._accumulate(words, weights, self.dim)
            return sums + self.offset * weights.sum(1).unsqueeze(2)
        return self._dense_sum(x, weights)
