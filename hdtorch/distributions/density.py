import math
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import torch
from torch import Tensor, nn

from hdtorch import _distributed
from hdtorch._inputs import as_count, as_rows, as_tensor
from hdtorch._state import Roles
from hdtorch.distributions import sampling, support
from hdtorch.encoders.base import Encoder
from hdtorch.encoders.points import Points, integral
from hdtorch.encoders.product import ProductEncoder, columns_of
from hdtorch.layers.model import NO_TARGETS, Model
from hdtorch.layers.transform import values_at
from hdtorch.measure.domain import Box, Domain, as_box


class Density(Model):
    """A density from its transform, P = Σᵢ wᵢ Δ(xᵢ) / Σᵢ wᵢ.

    The raw estimate ⟨P, Δ(x)⟩, which `raw` gives, has noise of size σ = ‖P‖ ‖Δ(x)‖ / √D. `forward`
    fades it out from 3σ down to σ and far from the data, rescales it to mass 1, and mixes in a
    broad background. So it is positive within the bounds, and 0 outside.

    Args:
        encoder: Intervals, symbols, a product of them, or a `FiniteSetEncoder`.
        background: The share of the mass that is spread over the whole domain.

    Shapes: x [n] or [n, F] -> [n].

    >>> import hdtorch as hd
    >>> density = Density(hd.IntervalEncoder(0, 2, 0.2, 50_000, seed=0))
    >>> density.fit(torch.linspace(0, 2, 500))([1.0, 3.0]).round(decimals=1)
    tensor([0.5000, 0.0000])
    """

    _roles = Roles(
        exact=("_totals", "_sides", "_support"),
        learned=("_totals", "_support"),
        unbounded=("_sides",),
    )
    _totals: Tensor  # The total weight, the mass of the faded estimate, and the background's share.
    _support: Tensor  # Where the kernel estimate is not zero; support.py gives the form.
    _sides: Tensor  # The lows, highs, and flags for symbols and periods [4, F] of the domain.

    def __init__(self, encoder: nn.Module, *, background: float = 1e-6) -> None:
        super().__init__(encoder, True)
        if not 0 < background < 1:
            raise ValueError(f"background must lie between 0 and 1, got {background}")
        self.background = float(background)
        self._boxed = isinstance(self.encoder.input_domain(), Box)
        self.register_buffer("_sides", self._describe_sides())

    def fit(self, x: Any, sample_weight: Any = None, *, process_group: Any = None) -> "Density":
        """With a process group, each rank passes its shard."""
        return self._fit(x, sample_weight, process_group, False)

    def partial_fit(
        self, x: Any, sample_weight: Any = None, *, process_group: Any = None
    ) -> "Density":
        """Adds rows."""
        return self._fit(x, sample_weight, process_group, True)

    def forward(self, x: Tensor) -> Tensor:
        """p(x), with respect to the encoder's measure."""
        rows, shape = self._rows(x)
        return self._density(rows).to(self._like.dtype).reshape(shape)

    @torch.jit.export
    def log_prob(self, x: Tensor) -> Tensor:
        """log p(x), which is finite within the bounds."""
        rows, shape = self._rows(x)
        return self._density(rows).log().to(self.weight.dtype).reshape(shape)

    @torch.jit.export
    def raw(self, x: Tensor) -> Tensor:
        """The plain inverse transform ⟨P, Δ(x)⟩, noise and all."""
        rows, shape = self._rows(x)
        return self._scores(rows).to(self._like.dtype).reshape(shape)

    def expectation(self, f: Callable[[Tensor], Any] | Tensor) -> Tensor:
        """E[f], of a function of the points by quadrature, or ⟨F, P⟩ of a transform F."""
        self._require_fitted()
        if not callable(f):
            vectors = as_tensor(f, "f", self._like.device)
            if vectors.shape[-1:] != (self.encoder.dim,):
                raise ValueError(f"f must be a function, or a transform of dim {self.encoder.dim}")
            return (vectors.to(self.weight.dtype) * self._vectors()).mean(-1)
        nodes, masses = self._discretized()
        return (masses @ values_at(f, self.encoder, self._region(), nodes)).to(self.weight.dtype)

    def sample(
        self,
        n: int,
        *,
        proposal: sampling.Proposal | None = None,
        start: Any = None,
        steps: int = 30,
        generator: torch.Generator | None = None,
    ) -> Tensor:
        """Draws n points by Metropolis–Hastings, each the end of its own chain.

        Args:
            n: The number of points.
            proposal: Maps the chains' points to new ones. If it is not symmetric, it returns them
                with log q(x | x′) − log q(x′ | x). Numeric and symbol columns have a default.
                Without one, a finite set gives its own members.
            start: Points for the chains to start from. By default they start near the density.
            steps: Of each chain.
            generator: For repeatable draws, on the CPU.
        """
        self._require_fitted()
        n, steps = as_count(n, "n", 0), as_count(steps, "steps", 0)
        return sampling.sample(self, n, proposal, start, steps, generator)

    def herd(self, pool: Any, n: int) -> Tensor:
        """The indices of n rows of `pool`, picked greedily so that their transform nears P."""
        return sampling.herd(self, self._rows(pool)[0], as_count(n, "n", 0))

    def marginal(self, keep: int | Iterable[int]) -> "Density":
        """The density of the columns `keep`, in that order: P ⊗ 1_X over the others."""
        kept = self._columns([keep] if not isinstance(keep, Iterable) else keep, "keep")
        return self._over(kept, self._integrated(kept))

    def condition(self, values: Mapping[int, Any]) -> "Density":
        """The density of the other columns given these: P ⊗ Δ(y) / p(y), which is Bayes' rule.

        Where p(y) is lost in the noise, it is their marginal.
        """
        given, parts = self._columns(values, "values"), columns_of(self.encoder)
        kept = [j for j in range(len(parts)) if j not in given]
        if not kept:
            raise ValueError("values must leave at least one column free")
        point = torch.ones_like(self._vectors(), dtype=torch.float64)
        for j, value in zip(given, values.values()):
            row = parts[j].read_rows(value).rows.to(point.device)
            if len(row) != 1 or not as_box(parts[j].input_domain()).contains(row).all():
                raise ValueError(f"values must give column {j} one number within its bounds")
            point = point * Points(parts[j], row, True).encoded().dense()[0]
        others = self._integrated(given)
        evidence = (others * point).mean()
        noise = (others.square().mean() * point.square().mean() / len(point)).sqrt()
        if not evidence > noise:
            return self.marginal(kept)
        return self._over(kept, self._vectors() * point / evidence)

    def binarize(self, calibrate: bool = True, **data: Any) -> "Density":  # type: ignore[override]
        """A copy with the 1-bit model [P], rescaled to mass 1."""
        clone = super().binarize(calibrate, **data)
        with torch.no_grad():
            clone._totals[1:] = clone._mass_and_background(clone._vectors(), clone._support)
        return clone

    # Evaluation

    def _between(self, x: Tensor, lows: Tensor, highs: Tensor) -> Tensor:
        if x.is_floating_point():  # Bounds round as x does: float32(0.1) lies within [0, 0.1].
            lows, highs = lows.to(x.dtype), highs.to(x.dtype)
        return torch.logical_or((x >= lows) & (x <= highs), self._sides[3] > 0).all(1)

    def _in_bounds(self, x: Tensor) -> Tensor:
        return self._between(x, self._sides[0], self._sides[1])

    def _in_support(self, x: Tensor) -> Tensor:
        lows, highs = self._support[0::2], self._support[1::2]
        if self._portable:  # ONNX has no searchsorted.
            stretch = (highs.unsqueeze(1) < x).sum(0)
        else:
            by_column = torch.stack(highs.unbind(1)), torch.stack(x.double().unbind(1))
            stretch = torch.searchsorted(by_column[0], by_column[1]).t()
        stretch = stretch.clamp(max=highs.shape[0] - 1)
        return self._between(x, lows.gather(0, stretch), highs.gather(0, stretch))

    def _faded(self, x: Tensor, vector: Tensor, raw: Tensor) -> Tensor:
        """`raw` is ⟨P, φ(x)⟩, before the division by n(x)."""
        if not self._boxed:  # A finite set is normalised on its actual vectors, noise included.
            return raw.clamp(min=0.0) / self.encoder.norm_rows(x)
        energy = self.encoder.squared_norm(x, False)
        noise = (vector.square().mean() * energy / self.encoder.dim + 1e-30).sqrt()
        return (
            raw.clamp(min=0.0) * ((raw / noise - 1) / 2).clamp(0.0, 1.0) / self.encoder.norm_rows(x)
        )

    def _spread(self, x: Tensor) -> Tensor:
        """The background: uniform on a bounded column, and Cauchy around the data on the others."""
        low, high, discrete = self._sides[0], self._sides[1], self._sides[2]
        cauchy = support.tails(x, self._support, low, high)
        length = high - low + discrete
        return torch.where(length.isinf(), cauchy, 1 / length).prod(1).clamp(min=1e-280)

    def _density(self, x: Tensor) -> Tensor:
        vector = self._vectors()
        raw = self.encoder.score_rows(x, as_rows(vector)).squeeze(1)
        estimate = self._faded(x, vector, raw) / self._totals[1] * (1 - self._totals[2])
        if not self._boxed:
            return estimate + self._totals[2]
        columns = x.unsqueeze(-1).flatten(1)
        estimate = estimate * self._in_support(columns)
        return (estimate + self._totals[2] * self._spread(columns)) * self._in_bounds(columns)

    def _region(self, edges: Tensor | None = None) -> Domain:
        """The part of the domain that holds the estimate."""
        if not self._boxed:
            return self.encoder.input_domain()
        return support.region(
            self._support if edges is None else edges, as_box(self.encoder.input_domain())
        )

    def _discretized(self) -> tuple[Tensor, Tensor]:
        """Quadrature nodes, and the share of the mass at each."""
        nodes, weights = self._region().quadrature(
            self._like.device, self._node_count(self._region())
        )
        nodes = self.encoder.read_rows(nodes).rows
        masses = weights * self._density(nodes)
        return nodes, masses / masses.sum()

    @staticmethod
    def _node_count(region: Domain) -> int:
        if not isinstance(region, Box):
            return 0
        cells = math.prod(s.length if s.discrete else 8 * s.length / s.scale for s in region.sides)
        return int(min(max(cells, 1024 if len(region.sides) < 3 else 1 << 15), 1 << 17))

    # Fitting

    def _describe_sides(self) -> Tensor:
        sides = as_box(self.encoder.input_domain()).sides if self._boxed else []
        rows = [[s.low, s.high, s.discrete, s.periodic] for s in sides]
        return (
            torch.tensor(rows, dtype=torch.float64, device=self._like.device)
            .reshape(-1, 4)
            .T.contiguous()
        )

    def _reach(self, x: Tensor) -> list[Tensor]:
        """The support that these rows give, if there are any."""
        if not self._boxed or len(x) == 0:
            return []
        columns = x.reshape(len(x), -1)
        ends = torch.stack([torch.stack(column.aminmax()) for column in columns.T], 1)
        if not self._in_bounds(ends).all():
            raise ValueError("x holds a value outside the encoder's bounds, where p is 0")
        return [support.around(columns, ends, as_box(self.encoder.input_domain()))]

    @torch.no_grad()
    def _fit(self, x: Any, sample_weight: Any, group: Any, resume: bool) -> "Density":
        x, _, w = self._shard(x, NO_TARGETS, sample_weight, group, resume)
        used = x if sample_weight is None else x[w > 0]
        reach = _distributed.together(lambda: self._reach(used), group)
        supports = [edges for some in _distributed.gather(reach, group) for edges in some]
        total = _distributed.together(
            lambda: Points(self.encoder, x, True).sum(w[:, None])[0], group
        )
        mass = w.new_tensor(len(w)) if sample_weight is None else w.sum()
        _distributed.add_up([total, mass], group)
        if resume and self._fitted:
            total, mass = total + self.weight * self._totals[0], mass + self._totals[0]
            supports.append(self._support)
        return self._hold(total / mass, float(mass), supports)

    @torch.no_grad()
    def _hold(self, vector: Tensor, mass: float, supports: list[Tensor]) -> "Density":
        """Becomes the density with this transform, which lies within these supports."""
        edges = self._sides[:2].clone()
        if self._boxed:
            edges = support.union(supports, as_box(self.encoder.input_domain())).to(edges.device)
        vector = vector.to(self.weight.dtype)
        totals = torch.cat([edges.new_tensor([mass]), self._mass_and_background(vector, edges)])
        self._learn(vector, None, vector[:0], _totals=totals, _support=edges)
        return self

    def _mass_and_background(self, vector: Tensor, edges: Tensor) -> Tensor:
        region = self._region(edges)
        nodes, weights = region.quadrature(vector.device, self._node_count(region))
        nodes = self.encoder.read_rows(nodes).rows
        raw = self.encoder.score_rows(nodes, vector[None])[:, 0]
        mass = float(weights @ self._faded(nodes, vector, raw))
        return edges.new_tensor([mass, self.background] if mass > 0 else [1.0, 1.0])

    # Columns

    def _columns(self, columns: Iterable[int], name: str) -> list[int]:
        self._require_fitted()
        count = len(as_box(self.encoder.input_domain()).sides)
        chosen = [as_count(j, f"a column in {name}", -count, count - 1) % count for j in columns]
        if not chosen or len(set(chosen)) < len(chosen):
            raise ValueError(f"{name} must name at least one column, and none twice")
        return chosen

    def _integrated(self, kept: list[int]) -> Tensor:
        """P with the other columns integrated out, over the support: more would only add noise."""
        vector = self._vectors().double()
        for j, part in enumerate(columns_of(self.encoder)):
            if j not in kept:
                region = support.region(self._support[:, j : j + 1], as_box(part.input_domain()))
                vector = vector * integral(part, region)
        return vector

    def _over(self, kept: list[int], vector: Tensor) -> "Density":
        parts = [columns_of(self.encoder)[j] for j in kept]
        encoder: Encoder = parts[0] if len(parts) == 1 else ProductEncoder(parts)
        density = Density(encoder, background=self.background)
        return density._hold(vector, float(self._totals[0]), [self._support[:, kept]])

    def _flaw(self, state: Mapping[str, Tensor]) -> str:
        totals, edges = state["_totals"], state["_support"]
        whole = (
            totals.shape == (3,)
            and (totals > 0).all()
            and edges.shape[1:] == state["_sides"].shape[1:]
            and len(edges) > 0
            and len(edges) % 2 == 0
            and (edges[1:] >= edges[:-1]).all()
        )
        return (
            super()._flaw(state)
            if whole or not state["bias"].numel()
            else "its mass or support is impossible"
        )
