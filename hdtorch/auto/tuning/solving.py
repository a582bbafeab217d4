"""Fits a tuned kernel to all rows, and predicts some of them as if they had not been seen.

Few rows are solved exactly, and each is left out in turn. More go through conjugate gradients:
first in trials without some held-out rows, and then on from there.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from hdtorch.auto.observations import Observations
from hdtorch.auto.tuning import details, dims, holdout
from hdtorch.auto.tuning import variance as doubt
from hdtorch.auto.tuning.calibration import blend
from hdtorch.auto.tuning.encoding import Encoding
from hdtorch.auto.tuning.likelihood import Kernel
from hdtorch.auto.tuning.trials import HoldoutFit, with_details
from hdtorch.auto.tuning.variance import PosteriorVariance
from hdtorch.encoders.stack import StackEncoder
from hdtorch.solvers import dual
from hdtorch.solvers.losses import CrossEntropy, Squared
from hdtorch.solvers.problem import Solution

_FACTORS = (1 / 3, 1, 3)  # On the likelihood's α, for leave-one-out to choose from.
_MOST_TRIED = 60_000  # Rows on which the choices are made.
# Up to so many rows, one fold has too few residuals for a regressor's noise. So all take turns.
_MOST_CROSSED, _FOLDS = 10_000, 7
_TOLERANCE = 1e-3  # Of the last fit.
_MOST_STEPS, _LEAST_STEPS, _MOST_WORK = 80, 20, 2e7  # The work is steps times rows times outputs.
_MOST_OUTPUTS, _MIXTURES = 10, 2  # Of more outputs, a few random mixtures choose α.
_LEAST_ALPHA = 1e-6  # That the search starts from. Less takes many steps, and gains little.
_LEAST_LOGISTIC = 0.03  # Over the outputs: the least α that the search starts from for logits.


@dataclass
class Solved:
    """All on the CPU, wherever it was solved."""

    encoder: StackEncoder
    solution: Solution
    centre: Tensor  # The mean encoded row.
    unseen: Observations  # The rows that were predicted unseen, with the weight that was held out.
    scores: Tensor  # Their predictions, [m, k].
    doubt: PosteriorVariance | None  # If it was asked for.


def exactly(
    kernel: Kernel,
    data: Observations,
    y: Tensor,
    seed: int,
    device: torch.device,
    doubts: bool = False,
) -> Solved:
    """Ridge on targets y [n, k]."""
    encoding = Encoding(kernel, data, seed, device)
    alphas = None if dims.is_crowded(kernel.components) else [kernel.alpha * f for f in _FACTORS]
    system = dual.System(encoding.blocks(y, data.weights))
    solution = system.solve(alphas, len(data))
    assert solution.left_out is not None
    left_out = solution.left_out.predictions.cpu()
    places = left_out.isfinite().all(1).nonzero()[:, 0]
    scores = left_out[places]
    found = doubt.exact(system, places, torch.Generator().manual_seed(seed)) if doubts else None
    solution = Solution(solution.vectors.cpu(), solution.intercept.cpu(), solution.alpha, None)
    return Solved(encoding.encoder, solution, encoding.centre(), data[places], scores, found)


def iteratively(
    kernel: Kernel,
    data: Observations,
    y: Tensor,
    columns: Sequence[details.CandidateColumn],
    seed: int,
    device: torch.device,
    one_hot: Tensor | None = None,
    doubts: bool = False,
) -> Solved:
    """Ridge on targets y [n, k], with further terms for the kernel from `columns`.

    With `one_hot` labels it also minimises their cross-entropy, and blends the two into logits.
    """
    generator = torch.Generator().manual_seed(seed)
    tried = data.pick(_MOST_TRIED, generator).sort().values
    some = data[tried]
    (fold,) = holdout.folds(some, 1, generator)
    held, used, unseen = some.weights * fold, fold > 0, holdout.part(some, fold)

    ridge = _ridge(Encoding(kernel, some, seed, device), y[tried], held, columns, generator)
    encoding, trials, targets, shares = ridge.encoding, [ridge], [y], [1.0]
    if one_hot is not None:
        alpha = max(ridge.alpha * ridge.error / (2 * y.shape[1]), _LEAST_LOGISTIC / y.shape[1])
        trials.append(HoldoutFit(encoding, one_hot[tried], held, CrossEntropy(), alpha).search())
        targets.append(one_hot)
        shares = blend([trial.scores[used] for trial in trials], unseen)
    scores = sum(share * trial.scores[used] for share, trial in zip(shares, trials))
    assert isinstance(scores, Tensor)
    places, found = used.nonzero()[:, 0], None
    if doubts:
        if len(data) <= _MOST_CROSSED and (crossed := ridge.crossed(_FOLDS, generator)):
            places, unseen, scores = crossed
        blocks = encoding.blocks(y[tried], some.weights)
        found = doubt.sampled(blocks, ridge.alpha, places, generator)

    if len(some) < len(data):
        encoding = encoding.moved_to(data)
    vectors, intercept = y.new_zeros(ridge.estimate.vectors.shape), y.new_zeros(y.shape[1])
    steps = int(min(max(_MOST_WORK / y.numel(), _LEAST_STEPS), _MOST_STEPS))
    for share, trial, target in zip(shares, trials, targets):
        if share:
            descent = trial.descent.over(encoding.blocks(target, data.weights))
            start = descent.start(trial.estimate.vectors, trial.estimate.intercept)
            end = descent.run(start, trial.alpha, _TOLERANCE, steps)
            vectors += share * end.vectors.cpu()
            intercept += share * end.intercept.cpu()
    solution = Solution(vectors, intercept, ridge.alpha, None)
    return Solved(encoding.encoder, solution, encoding.centre(), unseen, scores, found)


def _ridge(
    encoding: Encoding,
    y: Tensor,
    held: Tensor,
    columns: Sequence[details.CandidateColumn],
    generator: torch.Generator,
) -> HoldoutFit:
    alpha = max(encoding.kernel.alpha, _LEAST_ALPHA)
    if y.shape[1] > _MOST_OUTPUTS:  # A step's cost grows with them.
        mixed = y @ torch.randn(y.shape[1], _MIXTURES, generator=generator, dtype=y.dtype)
        alpha = HoldoutFit(encoding, mixed, held, Squared(), alpha).search().alpha
        return HoldoutFit(encoding, y, held, Squared(), alpha)
    trial = HoldoutFit(encoding, y, held, Squared(), alpha)
    return (with_details(trial, columns) if columns else trial).search()
