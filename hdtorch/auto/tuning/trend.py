"""Finds the columns whose effect is a straight line, so that it can go on beyond the data.

An additive model gives each column a line with three bends. A column has a trend if its bends are
not needed, and its slope is. Both tests use errors that are robust to uneven noise (HC3).
"""

import torch
from torch import Tensor

from hdtorch.auto.observations import Observations
from hdtorch.auto.tuning import warps

# These are judgements. The rows and the columns that are examined, and the fewest rows for each
# coefficient; the values that a column needs; and the quantiles at which its line may bend.
_ROWS, _MOST_COLUMNS, _MOST_FLAGS, _ROWS_EACH = 3000, 24, 100, 3
_LEAST_VALUES, _BENDS = 6, (0.3, 0.7, 0.95)
_BENT, _SLOPED = 16.0, 25.0  # Values of Wald's χ² with chances of 10⁻³, and of 10⁻⁶.
# Trends must explain the first share of the variance. They must explain the second if they leave
# skewed residuals, where a root or a logarithm of the target would else be tried.
_LEAST_SHARE, _NEARLY_ALL = 0.1, 0.9


def find(data: Observations) -> dict[int, Tensor]:
    """Each such column's effect on all the rows, in deviations of the target [n]."""
    plain = warps.Warp.of(data, warps.PLAIN)
    some = data[data.pick(_ROWS, torch.Generator().manual_seed(0))]
    y, room = plain(some.y), len(some) // _ROWS_EACH - 1
    columns = [f.start for f in data.fields if not (f.levels or f.tokens)]
    x = some.x[:, columns]
    sizes = x.nan_to_num().abs().amax(0).clamp(min=1e-300)
    centres = (x / sizes).nanmean(0)
    z = (x / sizes - centres).nan_to_num()
    spreads = z.square().mean(0).sqrt().clamp(min=1e-300)
    z = z / spreads
    order = (y @ z).abs().argsort(descending=True, stable=True)[:_MOST_COLUMNS]
    ranked = order[: room // (1 + len(_BENDS))].tolist()
    bends = {j: _bends(z[:, j]) for j in ranked if len(z[:, j].unique()) >= _LEAST_VALUES}
    if not bends:
        return {}
    flags = _flags(some)[:, : min(room - len(ranked) * (1 + len(_BENDS)), _MOST_FLAGS)]

    def tested(bent: list[int]) -> tuple[Tensor, Tensor]:
        parts = [z[:, ranked], *(bends[j] for j in bent), flags, torch.ones_like(y)[:, None]]
        return _least_squares(torch.cat(parts, 1), y, some.weights)

    found, covariance = tested(bent := list(bends))
    for j, places in zip(bends, torch.arange(len(ranked), len(found)).split(len(_BENDS))):
        if found[places] @ covariance[places][:, places].pinverse() @ found[places] < _BENT:
            bent.remove(j)
    found, covariance = tested(bent)
    effects = {
        columns[j]: (data.x[:, columns[j]] / sizes[j] - centres[j]).nan_to_num()
        * slope
        / spreads[j]
        for j, slope, variance in zip(ranked, found, covariance.diagonal())
        if j in bends and j not in bent and slope**2 > _SLOPED * variance
    }
    left = plain(data.y) - sum(effects.values())
    left = left - data.shares @ left
    unexplained = data.shares @ left.square()
    is_skewed = data.shares @ left**3 > warps.LEAST_SKEWNESS * unexplained**1.5
    least = _NEARLY_ALL if is_skewed and len(warps.candidates(data)) > 1 else _LEAST_SHARE
    return effects if 1 - unexplained >= least else {}


def _bends(z: Tensor) -> Tensor:
    return (z[:, None] - z.quantile(z.new_tensor(_BENDS))).relu()


def _flags(data: Observations) -> Tensor:
    """Of the categories, those first whose targets stand out most."""
    flags = [data.x[:, :0]]
    for codes in (data.x[:, f.start].long() for f in data.fields if f.levels):
        flags.append(codes[:, None] == codes.bincount().argsort(descending=True)[:_MOST_FLAGS])
    every = torch.cat(flags, 1)
    scores = (data.y - data.y.mean()) @ every / (every.sum(0) + 1).sqrt()
    order = scores.abs().argsort(descending=True, stable=True)
    return every[:, order[: int(scores.count_nonzero())]]


def _least_squares(x: Tensor, y: Tensor, w: Tensor) -> tuple[Tensor, Tensor]:
    """The coefficients and their covariance."""
    weighted = x * w[:, None]
    influence = weighted @ torch.linalg.pinv(weighted.T @ x, rtol=1e-12, hermitian=True)
    found = y @ influence
    left_out = (y - x @ found) / (1 - (influence * x).sum(1)).clamp(min=1e-6)
    return found, influence.T * (left_out.square() + 1e-6) @ influence
