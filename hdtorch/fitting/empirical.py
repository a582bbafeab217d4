"""The empirical transform of a function, which regression and classification share."""

from torch import Tensor

from hdtorch.fitting.batch import Batch


def empirical_transform(batch: Batch, y: Tensor) -> tuple[Tensor, Tensor]:
    """F̂ = Σᵢ wᵢ yᵢ Δ(xᵢ) / p̂(xᵢ) for y [n, k], and P̂, with the weights scaled to sum to 1."""
    rows, shares = batch.rows, (batch.weights / batch.mass)[:, None]
    p = rows.sum(shares)
    # Noise can take the estimate below a row's own share of it, even to zero.
    own_share = shares * rows.encoder.squared_norm(rows.x)[:, None]
    density = rows.score(p).maximum(own_share).clamp(min=1e-300)
    return rows.sum(shares * y / density), p[0]
