"""The empirical transform of a function, which regression and classification share."""

from torch import Tensor

from hdtorch.models.fitting.batch import Batch

# A kernel counts as centred if p̂ is too low, by more than so many standard deviations of its
# noise, for more than this share of the weight. Both are judgements.
_DEVIATIONS, _LOW_SHARE = 4.0, 0.1


def empirical_transform(batch: Batch, y: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """F̂ = Σᵢ wᵢ yᵢ Δ(xᵢ) / p̂(xᵢ) for y [n, k], with the weights scaled to sum to 1.

    A centred kernel, such as that of standardised components, is as often negative as positive,
    so p̂ is no density. Then y is centred too, and a least-squares factor replaces 1 / p̂.

    Returns F̂ [k, dim], the intercepts [k], and P̂ [dim].
    """
    rows, shares = batch.rows, (batch.weights / batch.mass)[:, None]
    p, squares = rows.sum(shares), rows.encoder.squared_norm(rows.x)[:, None]
    density, own_share = rows.score(p), shares * squares
    noise = (p.square().mean() * squares / p.shape[1]).sqrt()
    if (shares * (density < own_share / 2 - _DEVIATIONS * noise)).sum() <= _LOW_SHARE:
        # Noise can take the estimate below a row's own share of it, even to zero.
        density = density.maximum(own_share).clamp(min=1e-300)
        return rows.sum(shares * y / density), p.new_zeros(y.shape[1]), p[0]
    mean_y = (shares * y).sum(0)
    vectors = rows.sum(shares * (y - mean_y))
    scores = rows.score(vectors)
    mean_score = (shares * scores).sum(0)
    variance = (shares * (scores - mean_score).square()).sum(0).clamp(min=1e-300)
    factor = (shares * scores * (y - mean_y)).sum(0) / variance
    return factor[:, None] * vectors, mean_y - factor * mean_score, p[0]
