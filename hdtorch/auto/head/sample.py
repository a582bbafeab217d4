"""The training rows that a head keeps, whose leave-one-out predictions calibrate it.

An update offers each of its rows a place, with a chance of about 1,000 over all the rows so far. No
row is ever pushed out, so that forgetting an update restores the sample that was there before it.
The sample grows with the logarithm of the rows, and each of its rows counts as 1 / chance.
"""

import zlib
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from hdtorch.auto.head.rows import Examples, joined

SIZE = 1024  # A judgement: it gives the noise to 2%, and a temperature to about 3%.
_NEAR = 1e-3  # In length scales. A backbone's rounding moves a row by less than this.


@dataclass(frozen=True)
class KeptRows:
    rows: Examples  # With the total weight of all their known copies.
    chances: Tensor

    def matches(self, others: Examples, length_scale: float) -> Tensor:
        """For each of the others, the index of a kept row that equals it, or −1."""
        if not (len(self.rows) and len(others)):
            return torch.full_like(others.w, -1, dtype=torch.int64)
        spread = self.rows.y.abs().amax(0).clamp(min=1e-300)
        kept, asked = (
            torch.cat([(rows.x.double() - self.rows.x[0]) / length_scale, rows.y / spread], 1)
            for rows in (self.rows, others)
        )
        # Equal rows are neighbours along any direction.
        direction = torch.arange(1, kept.shape[1] + 1, device=kept.device).double().sin()
        keys, order = (kept @ direction).sort(stable=True)
        nearest = order[torch.searchsorted((keys[1:] + keys[:-1]) / 2, asked @ direction)]
        gaps = kept[nearest] - asked
        width = self.rows.x.shape[1]
        is_equal = (gaps[:, :width].norm(dim=1) <= _NEAR) & (gaps[:, width:].abs() <= 1e-6).all(1)
        return nearest.where(is_equal, -1)

    def weights_of(self, others: Examples, matches: Tensor) -> Tensor:
        """For each kept row, the total weight of the others that match it."""
        totals = others.w.new_zeros(len(self.rows) + 1)
        return totals.index_put_((matches,), others.w, accumulate=True)[:-1]

    def reweighted(self, change: Tensor) -> tuple["KeptRows", Tensor]:
        """Drops the rows that are left with no weight. Also says which remain."""
        rows = replace(self.rows, w=self.rows.w + change)
        remain = rows.w > 1e-6 * self.rows.w
        return KeptRows(rows[remain], self.chances[remain]), remain

    def __add__(self, other: "KeptRows") -> "KeptRows":
        return KeptRows(joined([self.rows, other.rows]), torch.cat([self.chances, other.chances]))


@dataclass(frozen=True)
class Offers:
    """The rows of one update with the smallest random keys, and how many it had in all."""

    rows: Examples
    keys: Tensor
    count: int

    @classmethod
    def of(cls, rows: Examples) -> "Offers":
        # Seeded by the rows, so that a fit is repeatable and yet each update gets other keys.
        first = rows.x[:64].double().cpu().contiguous()
        generator = torch.Generator().manual_seed(zlib.crc32(first.numpy().tobytes()))
        keys = torch.rand(len(rows), generator=generator, dtype=torch.float64, device="cpu")
        return cls(rows, keys.to(rows.w.device), len(rows)).thinned()

    def __add__(self, other: "Offers") -> "Offers":
        rows, keys = joined([self.rows, other.rows]), torch.cat([self.keys, other.keys])
        return Offers(rows, keys, self.count + other.count).thinned()

    def accepted(self, earlier: float, length_scale: float) -> KeptRows:
        """After so many earlier rows. Copies of one row become one."""
        chance = min(SIZE / max(earlier + self.count, 1), 1.0)
        rows = self.rows[self.keys < chance]
        kept = KeptRows(rows, torch.full_like(rows.w, chance))
        totals = kept.weights_of(rows, kept.matches(rows, length_scale))
        return kept.reweighted(totals - rows.w)[0]

    def thinned(self) -> "Offers":
        places = self.keys.argsort()[: 2 * SIZE]  # Far more than can be accepted.
        return Offers(self.rows[places], self.keys[places], self.count)
