"""The empirical transform of a function, which regression and classification share."""

from torch import Tensor

from hdtorch.encoders.base import Encoder
from hdtorch.encoders.points import Points


def empirical_transform(encoder: Encoder, x: Tensor, y: Tensor, w: Tensor) -> tuple[Tensor, Tensor]:
    """F̂ = Σᵢ wᵢ yᵢ Δ(xᵢ) / p̂(xᵢ) for y [n, k], and P̂, with the weights scaled to sum to 1."""
    shares = (w / w.sum())[:, None]
    p = Points(encoder, x, True).sum(shares)
    # Noise can take the estimate below a row's own share of it, even to zero.
    own_share = shares * encoder.squared_norm(x)[:, None]
    density = Points(encoder, x, True).score(p).maximum(own_share).clamp(min=1e-300)
    return Points(encoder, x, True).sum(shares * y / density), p[0]
