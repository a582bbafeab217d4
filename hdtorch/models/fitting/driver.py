"""Adds up a model's statistics: over batches, over ranks, and onto those of an earlier fit."""

import itertools
import operator
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import reduce
from typing import Any

from torch import nn

from hdtorch._core.state.checksums import fingerprint
from hdtorch._module import device_of
from hdtorch.models.fitting.batch import Batch
from hdtorch.models.fitting.ranks import Ranks
from hdtorch.models.fitting.sums import Sums


@dataclass
class _Tally:
    sums: Any = None
    rows: int = 0
    mass: float = 0.0


def summed(
    model: nn.Module, batches: Iterator[Batch], past: Callable[[], Sums | None], group: Any
) -> Any:
    """The statistics of the batches, plus any that `past` returns from an earlier fit.

    In a process group, every rank gets the sum over all ranks, or every rank raises. A model
    without `statistics` gets its one batch back.
    """
    if group is None:
        earlier, tally = past(), _tally(model, batches)
        if earlier is None:
            _require_rows([tally])
        if isinstance(tally.sums, Sums):
            tally.sums = tally.sums.compact(is_shared=False)
    else:
        earlier, tally = _tally_in_group(model, batches, past, Ranks(group, model))
    return tally.sums if earlier is None else earlier.to(device_of(model)) + tally.sums


def _tally(model: nn.Module, batches: Iterator[Batch]) -> _Tally:
    tally, statistics = _Tally(), getattr(model, "statistics", lambda batch: batch)
    for batch in batches:
        sums = statistics(batch)
        tally.sums = sums if tally.sums is None else tally.sums + sums
        tally.rows += len(batch)
        tally.mass += float(batch.mass)
    return tally


def _tally_in_group(
    model: nn.Module, batches: Iterator[Batch], past: Callable[[], Sums | None], ranks: Ranks
) -> tuple[Sums | None, _Tally]:
    # Reading the first batch moves the model to the device that this rank communicates from.
    first = ranks.together(lambda: list(itertools.islice(batches, 1)))

    def work() -> tuple[Sums | None, _Tally]:
        earlier, tally = past(), _tally(model, itertools.chain(first, batches))
        tally.sums = tally.sums and tally.sums.compact(is_shared=True)
        return earlier, tally

    fingerprints = [fingerprint(part) for part in model.children()]
    advice = "build them with the same arguments and seed"
    ranks.require_same(fingerprints, f"the ranks' encoders differ; {advice}")
    settings = "the ranks' models differ in their settings: {}"
    ranks.require_same(f"{type(model).__name__}({model.extra_repr()})", settings)
    earlier, tally = ranks.together(work)
    ranks.require_same(earlier is None, "only some of the ranks' models are fitted")
    if earlier is None:
        _require_rows(ranks.gather(_Tally(rows=tally.rows, mass=tally.mass)))
    tally.sums = reduce(operator.add, ranks.exchange(tally.sums))
    return earlier, tally


def _require_rows(tallies: list[_Tally]) -> None:
    if not any(tally.rows for tally in tallies):
        raise ValueError("x must hold at least one row")
    if not any(tally.mass > 0 for tally in tallies):
        raise ValueError("sample_weight must not be zero for every row")
