"""The empirical transform of a function, which regression and classification share."""

from typing import NamedTuple

from torch import Tensor

from hdtorch.models.fitting.batch import Batch

# A kernel counts as centred if this share of the rows lacks density, by so many times the noise.
_LACKING, _NOISES = 0.1, 4.0


class Empirical(NamedTuple):
    vectors: Tensor  # F̂, [k, dim]
    intercepts: Tensor  # [k]
    mean: Tensor  # P̂, [dim]


def empirical_transform(batch: Batch, y: Tensor) -> Empirical:
    """F̂ = Σᵢ wᵢ yᵢ Δ(xᵢ) / p̂(xᵢ) for y [n, k], with the weights scaled to sum to 1.

    A centred kernel, as of standardised components, is as often negative as positive, and so gives
    no p̂. The targets are then centred too, and the constant that fits them best takes its place.
    """
    rows, shares = batch.rows, (batch.weights / batch.mass)[:, None]
    p, squares = rows.sum(shares), rows.encoder.squared_norm(rows.x)[:, None]
    density, own_share = rows.score(p), shares * squares
    noise = (p.square().mean() * squares / p.shape[1]).sqrt()
    if (shares * (density < own_share / 2 - _NOISES * noise)).sum() <= _LACKING:
        # Noise can take the estimate below a row's own share of it, even to zero.
        density = density.maximum(own_share).clamp(min=1e-300)
        return Empirical(rows.sum(shares * y / density), p.new_zeros(y.shape[1]), p[0])
    level = (shares * y).sum(0)
    vectors = rows.sum(shares * (y - level))
    scores = rows.score(vectors)
    middle = (shares * scores).sum(0)
    spread = (shares * (scores - middle).square()).sum(0).clamp(min=1e-300)
    gain = (shares * scores * (y - level)).sum(0) / spread
    return Empirical(gain[:, None] * vectors, level - gain * middle, p[0])
