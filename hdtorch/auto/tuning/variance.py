"""Draws from a tuned regressor's posterior, whose spread shows where its rows end."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from hdtorch.auto.tuning.holdout import ExactFolds
from hdtorch.solvers import dual
from hdtorch.solvers.posterior import Deviations, Prior
from hdtorch.solvers.problem import Block, Solution, score, targets

# Judgements that bound a model's size: the draws, their weights together, and the rows of a sample.
_LEAST_DRAWS, _MOST_DRAWS, _MOST_WEIGHTS, _SAMPLE = 8, 64, 1e6, 1000
_LEAST_ALPHA = 1e-4  # For a sample, whose Gram matrix is in single precision.


class PosteriorVariance(NamedTuple):
    deviations: Deviations  # Of the draws from the posterior's mean.
    unseen: Tensor  # Their mean square at rows that they have not seen.


def exact(
    system: dual.System, places: Tensor, folds: ExactFolds | None, generator: torch.Generator
) -> PosteriorVariance:
    """For a system that has been solved, with the rows at `places` left out in turn or in folds."""
    prior, fit = _perturbed(system, generator)
    found = _on_host(prior.less(fit), _left_out(prior, fit), places)
    if folds is None:
        return found
    misses = prior.values.cpu()[places] - folds.predicted(prior.targets, fit.alpha)
    return found._replace(unseen=misses.square().mean(1))


def sampled(
    blocks: Sequence[Block], alpha: float, places: Tensor, generator: torch.Generator
) -> PosteriorVariance:
    """From a sample of the rows, which is given the weight of them all. It overstates the
    variance of fine detail, and so serves only to compare rows and to show where the data ends.
    The rows at `places` are those that count as unseen."""
    w, sizes = targets(blocks).w, [len(block) for block in blocks]
    drawn = torch.zeros_like(w, dtype=torch.bool)
    count = min(_SAMPLE, int(w.count_nonzero()))
    drawn[torch.multinomial(w.cpu(), count, generator=generator)] = True
    some = [block[chosen] for block, chosen in zip(blocks, drawn.split(sizes)) if chosen.any()]
    gain = float(w.sum() / w[drawn].sum())
    system = dual.System([replace(b, w=b.w * gain, repeats=None) for b in some], is_rough=True)
    system.factorise(max(alpha, _LEAST_ALPHA * gain))
    prior, fit = _perturbed(system, generator)
    vectors, intercepts = prior.less(fit)
    is_asked = torch.zeros_like(drawn).index_fill_(0, places.to(w.device), True)
    asked = [block[chosen] for block, chosen in zip(blocks, is_asked.split(sizes))]
    squares = torch.zeros_like(w)
    squares[is_asked] = (score(asked, vectors, torch.float32) + intercepts).square().mean(1).to(w)
    squares[drawn] = _left_out(prior, fit)
    return _on_host(Deviations(vectors, intercepts), squares, places)


def _on_host(deviations: Deviations, squares: Tensor, places: Tensor) -> PosteriorVariance:
    return PosteriorVariance(
        Deviations(*(part.cpu() for part in deviations)), squares.cpu()[places]
    )


def _left_out(prior: Prior, fit: Solution) -> Tensor:
    assert fit.left_out is not None
    return (prior.values - fit.left_out.predictions).square().mean(1)


def _perturbed(system: dual.System, generator: torch.Generator) -> tuple[Prior, Solution]:
    blocks, (alpha,) = system.everything, system.inverses.alphas
    count = int(min(max(_MOST_WEIGHTS / blocks[0].rows.dim, _LEAST_DRAWS), _MOST_DRAWS))
    dtype = torch.float32 if alpha >= _LEAST_ALPHA else torch.float64
    prior = Prior.at(blocks, alpha, count, generator, dtype)
    return prior, system.again(prior.targets, dtype)
