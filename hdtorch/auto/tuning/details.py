"""Finds what a fit left in its residuals: fine effects of one column, or of two or three together.

A candidate cuts its columns into cells, and gives each cell a random effect. Its marginal
likelihood then takes two histograms, so that hundreds can be tried on all rows. One that is kept
becomes a product of interval encodings, whose kernel is that of such cells at a random offset.
"""

import heapq
import itertools
import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from hdtorch.auto.tuning.kernels import Component, Triangles

# All of these are judgements.
_WIDTHS = tuple(2 / 4**i for i in range(6))  # Of the cells, in a column's standard deviations.
_VARIANCES = 2 / 4.0 ** np.arange(7)  # Of the effects, over that of one row's residual.
_COMBINED, _COARSE = 14, 2  # How many columns are tried in pairs, and at how many widths at first.
_MOST_COLUMNS, _MOST_TERMS = 3, 12  # In one term; and in the kernel.
_PENALTY = 4.0  # In nats for each column of a term, since so many terms are tried.
_SHRINKAGE = 3.0  # The fit has taken up part of each effect, which is about this much larger.
_BITS_A_CELL, _LEAST_BITS, _MOST_BITS = 8, 128, 4096  # A term's D.


class CandidateColumn(NamedTuple):
    place: int
    is_code: bool


class _Cut(NamedTuple):
    """One column in cells of one width. Codes are whole numbers, and have width 1."""

    place: int
    width: float


class _Effect(NamedTuple):
    gain: float  # In nats, after the penalty.
    variance: float
    cells: float  # The geometric mean of the cells that have rows, and the degrees of freedom.


_Term = tuple[_Cut, ...]


def find(
    x: Tensor, columns: Sequence[CandidateColumn], errors: Tensor, weights: Tensor, seed: int
) -> list[Component]:
    """Terms for the kernel, with their variances over the noise's.

    Args:
        x: The scaled rows.
        columns: Those to try, the most relevant first.
        errors: The negative gradient of each row's loss, [n, k].
        weights: The curvature of that loss, [n].
        seed: For the offsets of the cells.
    """
    search = _Search(x.numpy(), columns, errors.numpy(), weights.numpy(), seed)
    terms: list[Component] = []
    while len(terms) < _MOST_TERMS and (term := search.best()):
        effect = search.effect(term, subtract=True)
        places, widths = zip(*term)
        found = Triangles.of(torch.tensor(places), _SHRINKAGE * effect.variance, widths)
        found.dim = int(np.clip(_BITS_A_CELL * effect.cells, _LEAST_BITS, _MOST_BITS)) // 64 * 64
        terms.append(found)
    return terms


class _Search:
    """A queue of candidates by their gains, which are brought up to date as they reach its head."""

    def __init__(
        self,
        x: np.ndarray,
        columns: Sequence[CandidateColumn],
        errors: np.ndarray,
        weights: np.ndarray,
        seed: int,
    ) -> None:
        self.errors, self.weights = errors.T.copy(), weights
        self.noise = max(np.square(errors).mean(1).sum() / weights.sum(), 1e-300)
        self.cells: dict[_Cut, np.ndarray] = {}
        offsets = np.random.default_rng(seed).random(len(columns))
        self.cuts = {c.place: self._cut(x[:, c.place], c, at) for c, at in zip(columns, offsets)}
        self.combined = [column.place for column in columns[:_COMBINED]]
        self.queue: list[tuple[float, _Term]] = []
        self.tried: set[_Term] = set()
        self._offer((cut,) for cut in self.cells)
        for pair, i in itertools.product(itertools.combinations(self.combined, 2), range(_COARSE)):
            self._offer([tuple(self.cuts[place][: i + 1][-1] for place in pair)])

    def best(self) -> _Term | None:
        """The candidate that gains most, after its neighbours have been tried too."""
        while self.queue and self.queue[0][0] < 0:
            _, term = heapq.heappop(self.queue)
            if (gain := self.effect(term).gain) <= 0:
                continue
            if self._leads(gain):
                self._offer(self._neighbours(term))
                if self._leads(gain):
                    return term
            heapq.heappush(self.queue, (-gain, term))
        return None

    def effect(self, term: _Term, subtract: bool = False) -> _Effect:
        """At its likeliest variance. With `subtract`, it is taken out of the residuals."""
        cells = self.cells[term[0]]
        for cut in term[1:]:
            cells = cells * (self.cells[cut].max() + 1) + self.cells[cut]
            cells = _numbered(cells) if cells.max() > 2 * len(cells) else cells
        masses = np.bincount(cells, self.weights)
        sums = np.stack([np.bincount(cells, errors) for errors in self.errors])
        used, variances = masses > 0, _VARIANCES / self.weights.mean()
        odds = variances[:, None] * masses[used]  # Of a cell's effect against its noise.
        shares = odds / (1 + odds)
        evidence = np.square(sums[:, used]).sum(0) / masses[used] / self.noise
        gains = (shares @ evidence - len(sums) * np.log1p(odds).sum(1)) / 2
        best = gains.argmax()
        if subtract:
            self.errors -= self.weights * (sums / (masses + 1 / variances[best]))[:, cells]
        size = math.sqrt(shares[best].sum() * used.sum())
        return _Effect(gains[best] - _PENALTY * len(term), variances[best], size)

    def _cut(self, values: np.ndarray, column: CandidateColumn, offset: float) -> list[_Cut]:
        """Ever finer, until each value has a cell of its own or the cells are nearly empty."""
        cuts, count, distinct = [], 0, len(np.unique(values))
        for width in (1.0,) if column.is_code else _WIDTHS:
            cells = _numbered(np.floor(values / width + offset).astype(np.int64))
            if cells.max() + 1 > count:
                cuts.append(_Cut(column.place, width))
                self.cells[cuts[-1]], count = cells, cells.max() + 1
            if count >= min(distinct, len(values) / 3):
                break
        return cuts

    def _neighbours(self, term: _Term) -> Iterable[_Term]:
        """With one column at another width, or with one column more."""
        for i, cut in enumerate(term):
            yield from ((*term[:i], other, *term[i + 1 :]) for other in self.cuts[cut.place])
        for place in self.combined if len(term) < _MOST_COLUMNS else ():
            if all(cut.place != place for cut in term):
                yield from ((*term, cut) for cut in self.cuts[place][:_COARSE])

    def _offer(self, terms: Iterable[_Term]) -> None:
        for term in (tuple(sorted(term)) for term in terms):
            if term not in self.tried:
                self.tried.add(term)
                heapq.heappush(self.queue, (-self.effect(term).gain, term))

    def _leads(self, gain: float) -> bool:
        return not self.queue or gain >= -self.queue[0][0]


def _numbered(cells: np.ndarray) -> np.ndarray:
    """Each cell's place among those that occur."""
    cells = cells - cells.min()
    if cells.max() > 8 * len(cells):
        return np.unique(cells, return_inverse=True)[1]
    return np.cumsum(np.bincount(cells) > 0)[cells] - 1
