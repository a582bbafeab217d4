"""Adds up a model's statistics: over batches, over ranks, and onto those of an earlier fit."""

import itertools
import operator
from collections.abc import Callable, Iterable, Iterator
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
    past: Sums | None
    sums: Any = None
    rows: int = 0
    mass: float = 0.0


def summed(
    model: nn.Module,
    batches: Iterable[Batch],
    statistics: Callable[[Batch], Any],
    past: Callable[[], Sums | None],
    group: Any,
) -> Any:
    """The statistics of all the rows. In a group every rank gets the same, or every rank raises.

    Args:
        model: Whose encoders and settings the ranks must share.
        batches: This rank's.
        statistics: Of one batch.
        past: Gives the statistics to go on from, if any.
        group: A process group, or None.
    """
    if group is None:
        tally = _tally(batches, statistics, past())
        _require_mass([tally])
        if isinstance(tally.sums, Sums):
            tally.sums = tally.sums.compact(is_shared=False)
    else:
        tally = _tally_in_group(model, iter(batches), statistics, past, group)
    return tally.sums if tally.past is None else tally.past.to(device_of(model)) + tally.sums


def _tally(
    batches: Iterable[Batch], statistics: Callable[[Batch], Any], past: Sums | None
) -> _Tally:
    tally = _Tally(past)
    for batch in batches:
        sums = statistics(batch)
        tally.sums = sums if tally.sums is None else tally.sums + sums
        tally.rows += len(batch)
        tally.mass += float(batch.mass)
    return tally


def _tally_in_group(
    model: nn.Module,
    batches: Iterator[Batch],
    statistics: Callable[[Batch], Any],
    past: Callable[[], Sums | None],
    group: Any,
) -> _Tally:
    ranks = Ranks(group, model)
    # The first batch brings the model to its device, which the rank then talks through.
    first = ranks.together(lambda: list(itertools.islice(batches, 1)))

    def work() -> _Tally:
        tally = _tally(itertools.chain(first, batches), statistics, past())
        tally.sums = tally.sums and tally.sums.compact(is_shared=True)
        return tally

    prints = [fingerprint(part) for part in model.children()]
    advice = "build them with the same arguments and seed"
    ranks.require_same(prints, f"the ranks' encoders differ; {advice}")
    settings = "the ranks' models differ in their settings: {}"
    ranks.require_same(f"{type(model).__name__}({model.extra_repr()})", settings)
    tally = ranks.together(work)
    ranks.require_same(tally.past is None, "only some of the ranks' models are fitted")
    counts = ranks.gather((tally.rows, tally.mass))
    _require_mass([_Tally(tally.past, None, rows, mass) for rows, mass in counts])
    tally.sums = reduce(operator.add, ranks.shares(tally.sums))
    return tally


def _require_mass(tallies: list[_Tally]) -> None:
    """More rows may be none, but a first fit needs some."""
    if tallies[0].past is not None:
        return
    if not any(tally.rows for tally in tallies):
        raise ValueError("x must hold at least one row")
    if not any(tally.mass > 0 for tally in tallies):
        raise ValueError("sample_weight must not be zero for every row")
