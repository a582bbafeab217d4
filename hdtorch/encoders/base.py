"""What every encoder offers, built on a few hooks."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor

from hdtorch._inputs import (
    as_count,
    as_rows,
    as_tensor,
    in_chunks,
    is_concrete,
    require_finite,
    widen,
)
from hdtorch._limits import MAX_DIM, require_memory
from hdtorch._modes import is_tracked, is_transformed
from hdtorch._module import Module
from hdtorch._progress import progress
from hdtorch.backends.reference import matmul
from hdtorch.measure.domain import Box, Domain


class Part(NamedTuple):
    """Some components of encoded rows: gain · (data + offset), with packed or float data."""

    data: Tensor
    dim: int
    gain: float = 1.0
    offset: float = 0.0


def _takes_one_row() -> bool:
    """Under torch.func a model is handed the rows of a batch one by one."""
    if not torch.jit.is_scripting():
        return is_transformed()
    return False


class Encoder(Module):
    """A map φ from a domain to vectors of `dim` components.

    The public methods take any batch shape. They call hooks that take checked rows, [n] or [n, F]:
    `_dense` always, `_words` if bipolar, and `_norm` and `_domain` if the domain has a measure.

    Args:
        event_axes: The trailing axes of one input: 0, 1, or -1 if unknown.
        width: The size of that axis, or -1 if any will do.
    """

    __constants__ = [*Module.__constants__, "dim", "bipolar", "_event_axes", "_width", "_measured"]
    _measured = False

    def __init__(
        self, dim: int, bipolar: bool, event_axes: int, width: int = -1, **config: Any
    ) -> None:
        dim = as_count(dim, "dim", 1, MAX_DIM)
        super().__init__(dim=dim, bipolar=bool(bipolar), width=width, **config)
        self.dim = dim
        self.bipolar = bool(bipolar)
        self.learnable = bool(config.get("learnable", False))
        self._event_axes = event_axes
        self._width = width

    def forward(self, x: Tensor) -> Tensor:
        """φ(x) as floats, [..., dim]. A row with NaN or infinity in it gives NaN."""
        rows, shape = self._flatten(x)
        if not torch.jit.is_scripting():
            if is_concrete(rows):
                require_memory(4.0 * len(rows) * self.dim, "the encoding of x", rows.device)
        return self._dense(rows).to(self._like.dtype).reshape(shape + [self.dim])

    @torch.jit.export
    def packed(self, x: Tensor) -> Tensor:
        """φ(x) as packed words, [..., ceil(dim / 64)], for a bipolar encoder."""
        rows, shape = self._flatten(x)
        return self._words(rows).reshape(shape + [(self.dim + 63) // 64])

    @torch.jit.export
    def normalizer(self, x: Tensor) -> Tensor:
        """n(x), [...]. It is 1 where the domain has no measure."""
        rows, shape = self._flatten(x)
        require_finite(rows, "x")
        return self._norm(rows).to(widen(self._like).dtype).reshape(shape)

    @torch.jit.export
    def normalized(self, x: Tensor) -> Tensor:
        """Δ(x) = φ(x) / n(x), [..., dim]."""
        rows, shape = self._flatten(x)
        dense = self._dense(rows)
        dense = dense / self._norm(rows).to(dense.dtype).unsqueeze(1)
        return dense.to(self._like.dtype).reshape(shape + [self.dim])

    def squared_norm(self, x: Tensor) -> Tensor:
        """⟨Δ(x), Δ(x)⟩, [...]."""
        rows, shape = self._flatten(x)
        require_finite(rows, "x")
        squared = in_chunks(self._energy, rows, self._chunk()) / self._norm(rows) ** 2
        return squared.to(widen(self._like).dtype).reshape(shape)

    def ones(self) -> Tensor:
        """The transform of the constant 1, [dim]. The domain must have a finite measure."""
        return self._ones().to(widen(self._like).dtype)

    def extra_repr(self) -> str:
        return f"dim={self.dim}"

    # Inputs

    def _convert(self, x: Any) -> Tensor:
        if isinstance(x, Tensor):
            return as_tensor(x, "x")
        tensor = as_tensor(x, "x", self._like.device)
        if tensor.shape == (0,) and self._width > 0:
            return tensor.reshape(0, self._width)
        return tensor

    def _flatten(self, x: Tensor) -> tuple[Tensor, list[int]]:
        """The rows of x, and its batch shape."""
        if not torch.jit.is_scripting():
            x = self._convert(x)
        if self._event_axes == 0:
            return x.reshape(-1), list(x.shape)
        if x.dim() == 0:
            raise ValueError("x must have at least one axis, got a single number")
        if self._event_axes < 0:
            return x, [x.shape[0]]
        if not torch.jit.is_tracing() and self._width > 0 and x.shape[-1] != self._width:
            raise ValueError(f"x must have {self._width} columns, got {x.shape[-1]}")
        return as_rows(x), list(x.shape[:-1])

    def _table(self, x: Tensor) -> tuple[Tensor, list[int]]:
        """As `_flatten`, for models: [n] and [n, 1] are both one column, and values are finite."""
        if not torch.jit.is_scripting():
            x = self._convert(x)
        if self._event_axes == 0 and x.dim() > 1:
            if not torch.jit.is_tracing() and x.shape[-1] != 1:
                raise ValueError(f"x must have one column, got {x.shape[-1]}")
            x = x.squeeze(-1)
        elif self._width > 0 and x.dim() == 1:
            if self._width == 1:
                x = x.unsqueeze(1)
            elif not _takes_one_row():
                raise ValueError(f"x must be rows of {self._width} columns, got a single axis")
        require_finite(x, "x")
        return self._flatten(x)

    def _wants_grad(self, x: Tensor) -> bool:
        if not torch.jit.is_scripting():
            # A trace is checked against a second one without gradients, and must equal it.
            if torch.jit.is_tracing():
                return self.training and (self.learnable or x.is_floating_point())
            return is_tracked(x) or (self.learnable and any(map(is_tracked, self.parameters())))
        return torch.is_grad_enabled() and (self.learnable or x.requires_grad)

    def _chunk(self) -> int:
        """How many rows to encode at a time."""
        return max(1, (1 << (27 if self.bipolar else 23)) // self.dim)

    def _slices(self, count: int, description: str) -> Iterator[slice]:
        starts = range(0, count, step := self._chunk())
        for start in progress(starts, description) if len(starts) > 1 else starts:
            yield slice(start, start + step)

    # Hooks

    def _dense(self, x: Tensor) -> Tensor:
        """φ [n, dim] in at least float32, with a gradient."""
        raise NotImplementedError

    def _words(self, x: Tensor) -> Tensor:
        if not self.bipolar:
            raise ValueError("this encoder is not bipolar, so it has no packed form")
        return self._signs(x)

    def _signs(self, x: Tensor) -> Tensor:
        """The packed signs of φ, [n, W]."""
        return self._pack(self._dense(x))

    def _norm(self, x: Tensor) -> Tensor:
        """n(x) in float64, [n]."""
        return torch.ones(x.shape[0], dtype=torch.float64, device=x.device)

    def _energy(self, x: Tensor) -> Tensor:
        """⟨φ, φ⟩, [n]."""
        if self.bipolar:
            return torch.ones(x.shape[0], dtype=torch.float32, device=x.device)
        return self._dense(x).square().mean(1)

    def _derivative(self, x: Tensor, orders: list[int], normalized: bool) -> Tensor:
        """A partial derivative of Δ or φ in float64, [n, dim], with an order for each column."""
        raise ValueError("this encoder has no derivatives; use intervals, or products of them")

    def _domain(self) -> Domain:
        raise ValueError(
            f"the domain of a {self._kind()} has no measure; "
            "wrap it in a FiniteSetEncoder to give it one"
        )

    def _box(self) -> Box:
        domain = self._domain()
        if not isinstance(domain, Box):
            raise ValueError("this needs interval and symbol columns, not a finite set")
        return domain

    def _ones(self) -> Tensor:
        return self._integral(self._domain())

    def _streams(self) -> list[int]:
        """The seeds behind φ. Encoders that get bound must share none."""
        return [
            seed
            for child in self.children()
            if isinstance(child, Encoder)
            for seed in child._streams()
        ]

    def _parts(self, x: Tensor) -> list[Part]:
        """φ for the solvers, packed where it can be."""
        return [Part(self._words(x) if self.bipolar else self._dense(x), self.dim)]

    # The two steps of every model

    def _score(self, x: Tensor, weight: Tensor) -> Tensor:
        """⟨w, φ(x)⟩ for weight [k, dim] -> [n, k]."""
        if self.bipolar and not self._wants_grad(x):
            return self._linear(self._words(x), weight)
        return self._smooth_score(x, weight)

    def _smooth_score(self, x: Tensor, weight: Tensor) -> Tensor:
        """`_score` with a gradient for x."""
        return self._dense_score(x, weight)

    def _dense_score(self, x: Tensor, weight: Tensor) -> Tensor:
        return matmul(self._dense(x), weight.t()) / self.dim

    def _sum(self, x: Tensor, weights: Tensor) -> Tensor:
        """Σ w φ(x) for weights [B, m, k] and B · m rows -> [B, k, dim]."""
        shape = [weights.shape[0], weights.shape[1]]
        if self.bipolar and not self._wants_grad(x):
            return self._accumulate(self._words(x).unflatten(0, shape), weights, self.dim)
        return self._dense_sum(x, weights)

    def _dense_sum(self, x: Tensor, weights: Tensor) -> Tensor:
        dense = self._dense(x).to(weights.dtype).unflatten(0, [weights.shape[0], weights.shape[1]])
        return matmul(weights.transpose(1, 2), dense)

    def _inverse(self, x: Tensor, weight: Tensor, normalized: bool) -> Tensor:
        """`_score` in chunks, against Δ or φ."""
        if torch.jit.is_scripting():
            scores = self._score(x, weight)
        else:
            scores = self._score_in_chunks(x, weight)
        return scores / self._norm(x).to(scores.dtype).unsqueeze(1) if normalized else scores

    def _score_in_chunks(self, x: Tensor, weight: Tensor) -> Tensor:
        return in_chunks(lambda rows: self._score(rows, weight), x, self._chunk())

    def _transform(self, x: Tensor, weights: Tensor, normalized: bool = True) -> Tensor:
        """Σ w Δ(x), or Σ w φ(x), in chunks and in float64: [n, k] -> [k, dim]."""
        total = weights.new_zeros(weights.shape[1], self.dim, dtype=torch.float64)
        for rows in self._slices(len(x), "transform"):
            part = weights[rows].double()
            if normalized:
                part = part / self._norm(x[rows]).unsqueeze(1)
            total = total + self._sum(x[rows], part.unsqueeze(0)).squeeze(0)
        return total

    def _integral(self, domain: Domain, normalized: bool = True) -> Tensor:
        """∫ Δ, or ∫ φ, over some of the domain."""
        nodes, weights = domain.quadrature(self._like.device)
        return self._transform(self._table(nodes)[0], weights.unsqueeze(1), normalized)[0]
