"""All that a head keeps in order to go on: its ridge problem, and a sample of its rows."""

import itertools
import operator
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any

import torch
from torch import Tensor

from hdtorch._core.limits import require_memory
from hdtorch.auto.head.rows import Examples
from hdtorch.auto.head.sample import KeptRows, Offers
from hdtorch.encoders.fourier import FourierEncoder
from hdtorch.encoders.shared.points import Points
from hdtorch.encoders.shared.rows import Rows
from hdtorch.models.fitting.ranks import Ranks
from hdtorch.solvers.online import Folded, NotFitted, OnlineRidge

_ROUNDING = 1e-6  # Of a weight in float32. Its square is about that of a sum in doubles.


@dataclass(frozen=True)
class _Update:
    """What one update's rows add up to, apart from the ridge problem."""

    count: int
    masses: Tensor  # For classes, each one's total weight. For values, that of all rows, [1].
    matched: Tensor  # For each kept row, the weight of its copies among them.
    offers: Offers

    def __add__(self, other: "_Update") -> "_Update":
        return _Update(*map(operator.add, vars(self).values(), vars(other).values()))

    def to(self, device: torch.device | str) -> "_Update":
        offers = Offers(self.offers.rows.to(device), self.offers.keys.to(device), self.offers.count)
        return _Update(self.count, self.masses.to(device), self.matched.to(device), offers)


@dataclass(frozen=True)
class Statistics:
    """No method changes them, so a failed update leaves a head as it was, and copies share them."""

    ridge: OnlineRidge  # Of y less `offset`. After loading, it has no factor yet.
    offset: Tensor
    count: int
    masses: Tensor
    kept: KeptRows
    variances: Tensor | None  # The ridge's `folded_variance` at the kept rows; None after loading.
    signature: Tensor  # Of the encoder, which another tool may since have written to.

    @classmethod
    def empty(cls, alpha: float, offset: Tensor, like: Examples, dim: int) -> "Statistics":
        ridge = OnlineRidge.empty(alpha, offset.new_zeros(len(offset), dim))
        masses, nothing = offset.new_zeros(len(offset) if like.has_classes else 1), offset[:0]
        return cls(ridge, offset, 0, masses, KeptRows(like[:0], nothing), nothing, nothing)

    @property
    def has_classes(self) -> bool:
        return self.kept.rows.has_classes

    def updated(
        self, encoder: FourierEncoder, chunks: Iterator[Examples], sign: int, ranks: Ranks | None
    ) -> "Statistics":
        """With these rows added, or with a `sign` of −1 taken out."""
        ahead = list(itertools.islice(chunks, 2)) if ranks is None else []
        if ranks is None and not ahead:
            return self
        # The draws that give the spread of values cannot follow a row that is taken out.
        may_extend = self.variances is not None and (sign > 0 or self.has_classes)
        if len(ahead) == 1 and may_extend and self.ridge.has_room(len(rows := ahead[0])):
            tally, x = self._tally(encoder, rows), _encoded(encoder, rows).dense()
            ridge = self.ridge.with_rows(x, rows.y - self.offset, sign * rows.w)
        else:
            every = itertools.chain(ahead, chunks)
            totals, tally = self._summed(encoder, every, sign, ranks)
            ridge = OnlineRidge.of(self.ridge.alpha, totals)
        masses = self.masses + sign * tally.masses
        if (masses < -_ROUNDING * self.masses).any():
            raise NotFitted
        masses = masses.where(masses > _ROUNDING**2 * self.masses, 0)

        kept, remain = self.kept.reweighted(sign * tally.matched)
        known = self.offset[:0]
        if ridge.factor is self.ridge.factor and self.variances is not None:
            known = self.variances[remain]
        if sign > 0:
            kept += tally.offers.accepted(self.count, float(encoder.length_scale[0]))
        more = ridge.folded_variance(_encoded(encoder, kept.rows[len(known) :]))
        count = max(self.count + sign * tally.count, 0)
        variances = torch.cat([known, more])
        return Statistics(ridge, self.offset, count, masses, kept, variances, signature(encoder))

    def left_out(self, encoder: FourierEncoder) -> tuple[Tensor, Tensor]:
        """The kept rows' leave-one-out predictions [m, k], and 1 less their leverages."""
        assert self.variances is not None
        rows, y, w = _encoded(encoder, self.kept.rows), self.kept.rows.y, self.kept.rows.w
        remainders = (1 - w * self.ridge.variance(rows, self.variances)).clamp(min=1e-12)
        residuals = y - self.offset - rows.score(self.ridge.vectors)
        return y - residuals / remainders[:, None], remainders

    def with_classes(self, count: int) -> "Statistics":
        def padded(values: Tensor) -> Tensor:
            return torch.constant_pad_nd(values, [0, count - values.shape[-1]])

        kept = replace(self.kept, rows=replace(self.kept.rows, y=padded(self.kept.rows.y)))
        ridge, offset, masses = self.ridge.with_outputs(count), padded(self.offset), self.masses
        return replace(self, ridge=ridge, offset=offset, masses=padded(masses), kept=kept)

    def _tally(self, encoder: FourierEncoder, rows: Examples) -> _Update:
        if rows.has_classes != self.has_classes:
            kind = "integers, for classes" if self.has_classes else "floats, for values"
            raise ValueError(f"y must hold {kind}, as it has so far")
        matches = self.kept.matches(rows, float(encoder.length_scale[0]))
        masses = rows.w @ rows.y if self.has_classes else rows.w.sum(0, keepdim=True)
        offers = Offers.of(rows[matches < 0])
        return _Update(len(rows), masses, self.kept.weights_of(rows, matches), offers)

    def _summed(
        self,
        encoder: FourierEncoder,
        chunks: Iterator[Examples],
        sign: int,
        ranks: Ranks | None,
    ) -> tuple[Folded, _Update]:
        """Adds these rows to the earlier ones, or in a process group to those of the others."""

        def work() -> tuple[Folded, _Update]:
            dim, device = encoder.dim, self.offset.device
            require_memory(20.0 * dim**2, f"a fit at dim {dim}", device)  # Two sums and a factor.
            totals, tally = self.ridge.totals(), self._tally(encoder, self.kept.rows[:0])
            for chunk in chunks:
                tally += self._tally(encoder, chunk)
                for index in Points(encoder, chunk.x, False).slices("encode"):
                    rows = chunk[index]
                    # The α of classes is large enough to hide the rounding of float32 products.
                    y, w = rows.y - self.offset, sign * rows.w
                    totals.add(_encoded(encoder, rows), y, w, is_rough=self.has_classes)
            return totals, tally

        if ranks is None:
            return work()
        totals, tally = ranks.together(work)
        tally = reduce(operator.add, ranks.gather(tally.to("cpu"))).to(self.offset.device)
        return Folded(ranks.total(totals.xx), ranks.total(totals.yx)), tally

    # Saving

    def tensors(self) -> dict[str, Tensor]:
        """Every row is folded, so that only the kept sample is stored row by row."""
        totals, rows, new = self.ridge.totals(), self.kept.rows, self.offset.new_tensor
        numbers = {"alpha": new(self.ridge.alpha), "count": new(self.count)}
        sums = {"xx": totals.xx.tril_(), "yx": totals.yx, "masses": self.masses}
        sample = {"x": rows.x, "y": rows.y, "w": rows.w, "chances": self.kept.chances}
        every = numbers | sums | sample | {"offset": self.offset, "signature": self.signature}
        return {n: t if n == "xx" else t.double().contiguous().clone() for n, t in every.items()}

    @classmethod
    def loaded(
        cls, saved: Mapping[str, Any], has_classes: bool, sizes: tuple[int, int, int]
    ) -> "Statistics":
        """Checks and copies `tensors`. The sizes are the head's inputs, outputs and dim."""
        (width, k, dim), m = sizes, len(saved.get("w", ()))
        shapes: dict[str, tuple[int, ...]] = {"alpha": (), "count": (), "offset": (k,)}
        shapes |= {"xx": (dim, dim), "yx": (k, dim), "masses": (k if has_classes else 1,)}
        shapes |= {"x": (m, width), "y": (m, k), "w": (m,), "chances": (m,)}
        shapes |= {"signature": (2 * width + 1,)}
        for name, shape in shapes.items():
            t = saved.get(name)
            if not (isinstance(t, Tensor) and t.shape == shape and t.dtype == torch.float64):
                raise ValueError(f"{name} must be float64 {list(shape)}")
            if not t.isfinite().all():
                raise ValueError(f"{name} holds NaN or infinity")
        own = {name: saved[name].detach().clone() for name in shapes}
        ridge = OnlineRidge.empty(float(own["alpha"]), torch.zeros_like(own["yx"]))
        ridge = replace(ridge, folded=Folded(own["xx"], own["yx"]))
        kept = KeptRows(Examples(own["x"], own["y"], own["w"], has_classes), own["chances"])
        count = round(float(own["count"]))
        return cls(ridge, own["offset"], count, own["masses"], kept, None, own["signature"])

    def __deepcopy__(self, memo: dict[int, Any]) -> "Statistics":
        return self


def signature(encoder: FourierEncoder) -> Tensor:
    """Its seed, as far as a double holds it, and then its centre and length scale, on the CPU."""
    state = encoder.state_dict()
    return torch.cat([state[name].cpu().double().flatten() for name in ("_seed", "_geometry")])


def _encoded(encoder: FourierEncoder, rows: Examples) -> Rows:
    return Points(encoder, rows.x, False).encoded()
