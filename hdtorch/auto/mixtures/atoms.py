"""Values that fill a good part of a column, such as a claim of 0.

The density has a narrow spike at each. A draw from within the spike becomes the value itself.
"""

from collections.abc import Mapping

import torch
from torch import Tensor

from hdtorch.auto.mixtures import joint
from hdtorch.auto.observations import Observations

# Judgements: the least share of such a value, which is under a tenth to allow for chance, and its
# least count. Then the draws that place the ends of its spike.
_LEAST_SHARE, _LEAST_COUNT, _DRAWS = 0.08, 4, 20_000


def of(data: Observations, tensors: Mapping[str, Tensor], generator: torch.Generator) -> Tensor:
    """The `atoms` of a fitted density that has none yet. Each spike gets its value's share."""
    found = [_common(column, data) for column in data.x[:, tensors["numbers"]].T]
    atoms = data.x.new_zeros(3, len(found), max((len(v) for v, _ in found), default=0))
    if atoms.numel():
        draws = joint.draw(tensors, _DRAWS, generator)[:, tensors["numbers"]]
        for j, (values, shares) in enumerate(found):
            ends = draws[:, j].nanquantile(shares.flatten().clamp(0, 1)).view(2, -1)
            ends[shares < 1e-9], ends[shares > 1 - 1e-9] = -torch.inf, torch.inf
            atoms[:, j, : len(values)] = torch.cat(
                [values[None], ends.nan_to_num(0, 1e300, -1e300)]
            )
    return atoms


def _common(column: Tensor, data: Observations) -> tuple[Tensor, Tensor]:
    """Its common values, and for each the shares [2, m] of the column below it and up to it."""
    known = ~column.isnan()
    values, places = column[known].unique(return_inverse=True)
    weights = places.bincount(data.weights[known]).double()
    shares = weights / weights.sum()
    is_common = (shares >= _LEAST_SHARE) & (weights >= _LEAST_COUNT)
    up_to = shares.cumsum(0)[is_common]
    return values[is_common], torch.stack([up_to - shares[is_common], up_to])
