"""Labels of which one class has nearly all: a case-control design.

A block of random rows would hold hardly any of the rare classes, and so the common one is thinned.
Where the rare rows are also few, the fit gives both sides equal weight.
"""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from hdtorch.auto.observations import Observations

# These are judgements, from training rows of nine tables that were thinned to 15 to 40 positives.
_RATIO, _LEAST_COMMON = 8, 200  # Common rows to tune on: for each rare one, and in all.
_FEW, _FITTED = 250, 30  # Up to so many rare rows, the fit takes so many common rows for each.
_LEAST_FITTED, _MOST_FITTED = 1000, 2500


class Rarity(NamedTuple):
    common: int  # The class.
    others: int  # The number of rows of all other classes.

    @classmethod
    def of(cls, data: Observations) -> "Rarity | None":
        counts = data.y.long().bincount()
        others = len(data) - int(counts.max())
        is_rare = 0 < _RATIO * others < counts.max() and counts.max() > _LEAST_COMMON
        return cls(int(counts.argmax()), others) if is_rare else None

    @property
    def are_few(self) -> bool:
        return self.others <= _FEW

    def to_tune(self, data: Observations, generator: torch.Generator) -> Observations:
        return self._thinned(data, max(_RATIO * self.others, _LEAST_COMMON), generator)

    def to_fit(self, data: Observations, generator: torch.Generator) -> Observations:
        """With as much weight on the common class as on all others."""
        count = min(max(_FITTED * self.others, _LEAST_FITTED), _MOST_FITTED)
        data = self._thinned(data, count, generator)
        factors = torch.where(data.y == self.common, 1 / self.odds(data), 1.0)
        return replace(data, weights=data.weights * factors)

    def odds(self, data: Observations) -> Tensor:
        """Of the common class."""
        is_common = data.y == self.common
        return data.weights[is_common].sum() / data.weights[~is_common].sum()

    def _thinned(self, data: Observations, count: int, generator: torch.Generator) -> Observations:
        keys = torch.rand(len(data), generator=generator).masked_fill(data.y != self.common, -1)
        some = data[keys.argsort(stable=True)[: count + self.others].sort().values]
        return replace(some, inputs=some.inputs.unique(return_inverse=True)[1])
