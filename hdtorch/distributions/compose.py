"""Sums and products of densities, which nest as sum-product models."""

from collections.abc import Iterable
from typing import Any

import torch

from hdtorch._inputs import as_tensor
from hdtorch._state import fingerprint
from hdtorch.distributions.density import Density
from hdtorch.distributions.support import side_by_side
from hdtorch.encoders.product import ProductEncoder, columns_of


def _fitted(densities: Iterable[Density]) -> list[Density]:
    densities = list(densities)
    if not densities or not all(isinstance(density, Density) for density in densities):
        raise ValueError("densities must hold at least one Density, and nothing else")
    for density in densities:
        density._require_fitted()
    return densities


def require_one_encoder(densities: Iterable[Density]) -> None:
    if len({tuple(map(fingerprint, columns_of(d.encoder))) for d in densities}) > 1:
        raise ValueError("the densities must share one encoder, with its columns in one order")


def mixture(densities: Iterable[Density], weights: Any = None) -> Density:
    """Σᵢ cᵢ pᵢ, of densities with one encoder. The weights are scaled to sum to 1."""
    parts = _fitted(densities)
    require_one_encoder(parts)
    vectors = torch.stack([part._vectors() for part in parts]).double()
    shares = as_tensor([1.0] * len(parts) if weights is None else weights, "weights").to(vectors)
    if shares.shape != (len(parts),) or not (shares >= 0).all() or not 0 < shares.sum() < torch.inf:
        raise ValueError(
            f"weights must be {len(parts)} finite numbers, none negative, not all zero"
        )
    mass = sum(float(part._totals[0]) for part in parts)
    supports = [part._support for part, share in zip(parts, shares) if share > 0]
    result = Density(parts[0].encoder, background=parts[0].background)
    return result._hold(shares @ vectors / shares.sum(), mass, supports)


def product(densities: Iterable[Density]) -> Density:
    """The joint density of independent columns, ⊗ᵢ Pᵢ. Their encoders must be independent."""
    parts = _fitted(densities)
    result = Density(ProductEncoder(part.encoder for part in parts), background=parts[0].background)
    vector = torch.stack([part._vectors().double() for part in parts]).prod(0)
    mass = min(float(part._totals[0]) for part in parts)
    return result._hold(vector, mass, [side_by_side([part._support for part in parts])])
