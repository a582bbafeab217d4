"""One-column densities, as masses in the cells between a column's knots and beyond them.

A factor starts from a guess, such as its cluster's normal. That is multiplied by the ratio of two
inverse transforms: of the cluster's rows, and of the guess itself. The encoding is of a cell's
number, so its length scale is short where the knots are close, and a bound needs no care.
"""

import torch
from torch import Tensor

from hdtorch import packed
from hdtorch.auto.mixtures import knots
from hdtorch.encoders.interval import IntervalEncoder

_CELLS = knots.COUNT + 1
_SCALES = (1, 2, 4, 8, 16, 32)  # In cells. An infinite one, which keeps the guess, is tried too.
_PRIOR = 0.5  # Rows in a length scale that agree with the guess.
_NEAR = 12  # The cells to either side that choose the length scale of one.
_TEMPER = 0.5  # On log-likelihoods, as they weigh the length scales.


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
        self.window = (1 - apart / _NEAR).clamp(min=0)

    def __call__(self, counts: Tensor, squares: Tensor, guess: Tensor, is_local: bool) -> Tensor:
        """Masses [..., cells], at the length scales that predict left-out rows best.

        Args:
            counts: The sum of the rows' weights in each cell.
            squares: The sum of their squares.
            guess: Masses.
            is_local: Whether each cell has its own length scale.
        """
        expected = (guess * counts.sum(-1, keepdim=True)).flatten(0, -2)
        counts, own = counts.flatten(0, -2), (squares / counts.clamp(min=1e-300)).flatten(0, -2)
        above, below = counts @ self.kernels + _PRIOR, expected @ self.kernels + _PRIOR
        ones = torch.ones_like(counts)[None]
        ratios = torch.cat([above / below, ones])
        left_out = torch.cat([(above - own).clamp(min=_PRIOR) / below, ones])
        gains = counts * left_out.log() - expected * ratios  # Poisson's log-likelihood.
        gains = gains @ self.window if is_local else gains.sum(-1, keepdim=True)
        masses = guess * ((_TEMPER * gains).softmax(0) * ratios).sum(0).view_as(guess)
        return masses / masses.sum(-1, keepdim=True)


def masses_of(below: Tensor, is_bounded: Tensor) -> Tensor:
    """From a distribution function at the knots [..., N, G], cut off at the ends that are bounded.

    There the last cell is as wide as the one beside it.
    """
    inner = below.diff(dim=-1).clamp(min=1e-15)
    first = torch.where(is_bounded[0], inner[..., 0], below[..., 0].clamp(min=1e-15))
    last = torch.where(is_bounded[1], inner[..., -1], (1 - below[..., -1]).clamp(min=1e-15))
    masses = torch.cat([first[..., None], inner, last[..., None]], -1)
    return masses / masses.sum(-1, keepdim=True)


def scores_of(masses: Tensor) -> Tensor:
    """The normal scores at the knots."""
    below, above = masses.cumsum(-1)[..., :-1], masses.flip(-1).cumsum(-1).flip(-1)[..., 1:]
    return torch.special.ndtri(below.minimum(above)) * torch.where(below < above, 1, -1)
