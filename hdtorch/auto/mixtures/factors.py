"""One-column densities, as masses in the cells between a column's knots and beyond them.

A factor starts from a guess, such as its cluster's normal. That is multiplied by the ratio of two
inverse transforms: of the cluster's rows, and of the guess itself. What is encoded is a cell's
index, so the length scale is short where the knots are close, and a bound needs no special care.
"""

import torch
from torch import Tensor

from hdtorch import packed
from hdtorch.auto.mixtures import knots
from hdtorch.auto.mixtures.joint import SPREADS, Clusters, ColumnGrid
from hdtorch.auto.mixtures.rows import DensityRows
from hdtorch.encoders.interval import IntervalEncoder

_CELLS = knots.COUNT + 1
_BISECTIONS, _FARTHEST = 40, 50.0  # They find a score to 50 / 2⁴⁰ < 10⁻¹⁰ standard deviations.
# These are judgements, which trade a factor's detail for its noise.
_SCALES = (1, 2, 4, 8, 16, 32)  # In cells. An infinite one, which keeps the guess, is tried too.
_PRIOR = 0.5  # Imagined rows in each length scale, which agree with the guess.
_WINDOW = 12  # A cell's own length scale is chosen on this many cells to either side.
_TEMPERING = 0.5  # Multiplies the log-likelihoods that weigh the length scales.


class Smoother:
    """Holds ⟨φ(cell), φ(cell′)⟩ for each length scale, so that a transform and its inverse are one
    product. Beyond the length scale, where there is only noise, it is zero."""

    def __init__(self, dim: int, seed: int) -> None:
        cells, kernels = torch.arange(_CELLS, dtype=torch.float64), []
        apart = (cells[:, None] - cells).abs()
        for scale in _SCALES:
            words = IntervalEncoder(0, _CELLS, scale, dim, seed=seed).packed(cells)
            kernels.append(packed.inner(words, words, dim).clamp(min=0).double() * (apart < scale))
        self.kernels = torch.stack(kernels)
        self.window = (1 - apart / _WINDOW).clamp(min=0)

    def __call__(self, counts: Tensor, squares: Tensor, guess: Tensor, is_local: bool) -> Tensor:
        """Masses [..., cells], at the length scales that predict left-out rows best.

        Args:
            counts: The sum of the rows' weights in each cell.
            squares: The sum of their squares.
            guess: The masses to start from.
            is_local: Whether each cell has its own length scale.
        """
        expected = (guess * counts.sum(-1, keepdim=True)).flatten(0, -2)
        counts, one_row = counts.flatten(0, -2), (squares / counts.clamp(min=1e-300)).flatten(0, -2)
        observed, baseline = counts @ self.kernels + _PRIOR, expected @ self.kernels + _PRIOR
        ones = torch.ones_like(counts)[None]
        ratios = torch.cat([observed / baseline, ones])
        left_out = torch.cat([(observed - one_row).clamp(min=_PRIOR) / baseline, ones])
        logs = counts * left_out.log() - expected * ratios  # Poisson's log-likelihood.
        logs = logs @ self.window if is_local else logs.sum(-1, keepdim=True)
        masses = guess * ((_TEMPERING * logs).softmax(0) * ratios).sum(0).view_as(guess)
        return masses / masses.sum(-1, keepdim=True)


def masses_of(cdf: Tensor, is_bounded: Tensor) -> Tensor:
    """From a CDF at the knots [..., N, G]. A cell at a bound gets the mass of the one beside it."""
    inner = cdf.diff(dim=-1).clamp(min=1e-15)
    first = torch.where(is_bounded[0], inner[..., 0], cdf[..., 0].clamp(min=1e-15))
    last = torch.where(is_bounded[1], inner[..., -1], (1 - cdf[..., -1]).clamp(min=1e-15))
    masses = torch.cat([first[..., None], inner, last[..., None]], -1)
    return masses / masses.sum(-1, keepdim=True)


def scores_of(masses: Tensor) -> Tensor:
    """The normal scores at the knots."""
    below, above = masses.cumsum(-1)[..., :-1], masses.flip(-1).cumsum(-1).flip(-1)[..., 1:]
    return torch.special.ndtri(below.minimum(above)) * torch.where(below < above, 1, -1)


def remove_poles(grid: ColumnGrid, clusters: Clusters, rows: DensityRows) -> Clusters:
    """Keeps the density finite at its bounds.

    Scores run to infinity at a bound, so a cluster whose scores have a variance above 1 has a pole
    there. The mass of the edge, which holds the √n / 2 nearest values, is right. It is moved away
    from the bound until it is nowhere closer than a uniform density would be.
    """
    scores, shares = clusters.scores.clone(), clusters.log_weights.softmax(0)
    for end, j in grid.bounds.isfinite().nonzero().tolist():
        sign, bound = 1 - 2 * end, grid.bounds[end, j] - grid.origins[j]
        values = sign * (rows.numbers[~rows.missing[:, j], j] - bound)
        if not len(values):
            continue
        edge_width = values.kthvalue(int(len(values) ** 0.5 / 2) + 1).values
        distances = sign * (grid.knots[j] - bound)
        edge = distances.argsort()[: int((distances < edge_width).sum()) + 1]
        mean, deviation = clusters.means[j], sign * clusters.covariances[j, j].sqrt()
        z = (scores[j, edge] - mean) / deviation
        uniform = _cdf(z[-1:], shares) * (distances[edge] / distances[edge[-1]])[:, None]
        low, high = z - _FARTHEST, z
        for _ in range(_BISECTIONS):  # Lowers z wherever the mass below it exceeds `uniform`.
            middle = (low + high) / 2
            is_over = _cdf(middle, shares) > uniform
            low, high = low.where(is_over, middle), middle.where(is_over, high)
        scores[j, edge] = mean + deviation * high
    return clusters._replace(scores=scores)


def _cdf(z: Tensor, shares: Tensor) -> Tensor:
    """The mass below z [G, K], in clusters that have these shares [S, K] of the spreads."""
    deviations = z.new_tensor(SPREADS).sqrt()[:, None, None]
    return (torch.special.log_ndtr(z / deviations).exp() * shares[:, None]).sum(0)
