"""The tensors of a fitted `MixtureDensity`. Saved files hold their names, so those cannot change.

There are K clusters, each at S spreads. N numeric columns have G knots each, and M of them had
missing values in training. C categorical columns have L codes in all. A numeric column has up to A
values that many rows share.
"""

from collections.abc import Mapping
from typing import NamedTuple

import torch
from torch import Tensor

from hdtorch.auto.mixtures import splines

# A cluster is a mixture of normals with these multiples of one covariance, which gives it heavy
# tails. They are a judgement: close together in the bulk, and up to four times as wide.
SPREADS = (0.3, 0.55, 1.0, 1.8, 4.0, 16.0)


class ColumnGrid(NamedTuple):
    """What all the clusters share."""

    numbers: Tensor  # The indices of the numeric columns.
    flagged: Tensor  # The indices into `numbers` of those with missing values.
    symbols: Tensor  # The indices of the categorical columns.
    levels: Tensor  # How many codes each of those has.
    origins: Tensor  # Subtracted from a numeric column before it is compared with its knots.
    knots: Tensor
    reach: Tensor  # The length scale of the tails beyond the knots.
    bounds: Tensor


class Clusters(NamedTuple):
    """What each cluster has for itself."""

    log_weights: Tensor
    scores: Tensor  # The normal scores at the knots.
    means: Tensor  # Of the scores, as the covariances are.
    covariances: Tensor
    log_gaps: Tensor  # The log-probabilities that a number is present, and that it is missing.
    log_symbols: Tensor  # The log-probability of each code, one column after another.


AXES = {
    **dict(zip(ColumnGrid._fields, ("N", "M", "C", "C", "N", "NG", "N", "2N"))),
    **dict(zip(Clusters._fields, ("SK", "NGK", "NK", "NNK", "2NK", "LK"))),
    "atoms": "3NA",  # Each such value, and the ends between which a draw becomes it.
    "spreads": "S",
    "precisions": "KNN",
    "log_sizes": "K",  # The log-determinants of the covariances.
    "starts": "C",  # The index of each column's first code in `log_symbols`.
}
INTEGERS = ("numbers", "flagged", "symbols", "levels", "starts")
UNBOUNDED = ("bounds", "log_weights", "log_gaps", "log_symbols")
_INFINITY = 1e300  # Stored in place of infinity, of which weight averaging would make NaN.


def completed(tensors: dict[str, Tensor]) -> dict[str, Tensor]:
    """A `ColumnGrid` and `Clusters` as they are stored, with the tensors that follow from them."""
    # An older `HDDensity`'s network may have been cast to float32.
    tensors = {name: t if name in INTEGERS else t.double() for name, t in tensors.items()}
    factors = torch.linalg.cholesky(tensors["covariances"].permute(2, 0, 1))
    finite = {name: tensors[name].clamp(-_INFINITY, _INFINITY) for name in UNBOUNDED}
    derived = {
        "atoms": tensors.get("atoms", factors.new_zeros(3, factors.shape[1], 0)),
        "spreads": factors.new_tensor(SPREADS),
        "precisions": torch.cholesky_inverse(factors),
        "log_sizes": 2 * factors.diagonal(dim1=1, dim2=2).log().sum(1),
        "starts": tensors["levels"].cumsum(0) - tensors["levels"],
    }
    return {name: tensor.contiguous() for name, tensor in (tensors | finite | derived).items()}


def select_columns(tensors: Mapping[str, Tensor], keep: list[int]) -> dict[str, Tensor]:
    """The tensors of the marginal density of the columns `keep`, in that order."""
    numbers, symbols, flagged = tensors["numbers"], tensors["symbols"], tensors["flagged"]
    width = len(numbers) + len(symbols)
    new_index = numbers.new_tensor([keep.index(j) if j in keep else -1 for j in range(width)])
    masks = {"N": new_index[numbers] >= 0, "C": new_index[symbols] >= 0}
    masks |= {"M": masks["N"][flagged], "L": masks["C"].repeat_interleave(tensors["levels"])}
    selected = {**tensors, "numbers": new_index[numbers], "symbols": new_index[symbols]}
    selected["flagged"] = (masks["N"].cumsum(0) - 1)[flagged]
    for name, axes in AXES.items():
        for dim, axis in enumerate(axes):
            if axis in masks:
                selected[name] = selected[name].index_select(dim, masks[axis].nonzero()[:, 0])
    return selected


def inconsistency(tensors: Mapping[str, Tensor]) -> str:
    """Why loaded tensors do not fit together; empty if they do."""
    sizes = {"2": 2, "3": 3, "L": int(tensors["levels"].sum())}
    for name, axes in AXES.items():
        shape = list(tensors[name].shape)
        if len(shape) != len(axes) or shape != list(map(sizes.setdefault, axes, shape)):
            return f"the shape {shape} of {name} does not suit the other tensors"
    columns = sorted(tensors["numbers"].tolist() + tensors["symbols"].tolist())
    return "" if columns == list(range(len(columns))) else "it names a column twice or not at all"


def snapped(numbers: Tensor, atoms: Tensor) -> Tensor:
    """Numbers [..., N], with those in the spike of a common value moved onto it."""
    moved = numbers
    for value, low, high in atoms.permute(2, 0, 1):
        moved = torch.where((low <= numbers) & (numbers <= high) & (low < high), value, moved)
    return moved


def draw(tensors: Mapping[str, Tensor], n: int, generator: torch.Generator | None) -> Tensor:
    """n rows [n, F], from tensors on the CPU."""
    grid = ColumnGrid(*(tensors[name] for name in ColumnGrid._fields))
    clusters = Clusters(*(tensors[name] for name in Clusters._fields))
    x = grid.knots.new_zeros(n, len(grid.numbers) + len(grid.symbols))
    if n == 0:
        return x
    drawn = clusters.log_weights.exp().flatten().multinomial(n, True, generator=generator)
    spread, cluster = torch.unravel_index(drawn, clusters.log_weights.shape)
    missing_rates = torch.zeros_like(clusters.means)
    missing_rates[grid.flagged] = clusters.log_gaps[1, grid.flagged].exp()
    for k in cluster.unique().tolist():
        rows = (cluster == k).nonzero()
        noise = torch.randn(len(rows), len(grid.numbers), generator=generator).to(x)
        noise = noise * tensors["spreads"][spread[rows]].sqrt()
        z = clusters.means[:, k] + noise @ torch.linalg.cholesky(clusters.covariances[:, :, k]).T
        values = splines.inverse(grid.knots, clusters.scores[:, :, k, None], grid.reach, z)
        values = snapped((values + grid.origins).clamp(*grid.bounds), tensors["atoms"])
        is_missing = torch.rand(values.shape, generator=generator) < missing_rates[:, k]
        x[rows, grid.numbers] = values.masked_fill(is_missing, torch.nan)
        for j, logs in zip(grid.symbols, clusters.log_symbols[:, k].split(grid.levels.tolist())):
            x[rows[:, 0], j] = logs.exp().multinomial(len(rows), True, generator=generator).to(x)
    return x
