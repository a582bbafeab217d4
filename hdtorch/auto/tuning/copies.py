"""Notices rows that come in clumps of near-copies, as a subject's visits do."""

import torch
from torch import Tensor

from hdtorch._core.notices import warn_caller
from hdtorch.auto.tuning.search import Tuned

# These are judgements. A row's clump ends where its next neighbour is so many times as far away.
_GAP, _NEIGHBOURS = 3.0, 32
_PROBES, _MOST_SEARCHED, _MOST_COMPARED = 100, 100_000, 800  # Rows.
_LEAST_CLUMPS, _TOO_HOPEFUL = 12, 2.0  # The second is a ratio of mean squared errors.


def warn_of_near_copies(tuned: Tuned, y: Tensor) -> None:
    """If most rows have some, and are predicted far worse once those are left out too."""
    data, generator = tuned.data, torch.Generator().manual_seed(0)
    if data.is_dependent or not tuned.numbers:
        return
    x, clumps = data.x[:_MOST_SEARCHED, : tuned.numbers].float(), torch.full((len(data),), -1)
    distinct = data.inputs[: len(x)].diff(prepend=data.inputs[:1] - 1).nonzero()[:, 0]
    if len(distinct) < 2 * _LEAST_CLUMPS:
        return
    probes = distinct[torch.randperm(len(distinct), generator=generator)[:_PROBES]]
    count = min(_NEIGHBOURS, len(distinct) // 2)
    distances, nearest = torch.cdist(x[probes], x[distinct]).topk(count, largest=False)
    gaps, ends = (distances[:, 2:] / distances[:, 1:-1].clamp(min=1e-2)).max(1)
    if (gaps > _GAP).double().mean() < 0.5:
        return
    for number in (gaps > _GAP).nonzero()[:, 0].tolist():
        if (clumps >= 0).sum() < _MOST_COMPARED:
            clumps[distinct[nearest[number, : ends[number] + 2]]] = number
    some, y, clumps = data[clumps >= 0], y[clumps >= 0], clumps[clumps >= 0]
    if len(clumps.unique()) < _LEAST_CLUMPS:
        return
    alone, together = (
        float(some.shares @ tuned.kernel.residuals(some.x, y, some.weights, groups).square().sum(1))
        for groups in (None, clumps)
    )
    if together > _TOO_HOPEFUL * alone + 1e-3:
        warn_caller(
            "most rows of X have near-copies, and the error is "
            f"{(together / max(alone, 1e-12)) ** 0.5:.1f} times as large once those are left out "
            "too. If new rows will have none, as with new subjects, intervals and probabilities "
            "are far too sure; pass groups to fit"
        )
