"""Fits a tuned kernel to all rows, and predicts some of them as if they had not been seen.

Few rows are solved exactly, and each is left out in turn. More go through conjugate gradients:
first without some validation rows, and then on from there with all of them.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from hdtorch.auto.observations import Observations
from hdtorch.auto.tuning import dims, holdout, variance
from hdtorch.auto.tuning.calibration import blend
from hdtorch.auto.tuning.encoding import Encoding
from hdtorch.auto.tuning.kernels import Kernel
from hdtorch.auto.tuning.search import Tuned
from hdtorch.auto.tuning.trials import HoldoutFit, with_details
from hdtorch.encoders.base import Encoder
from hdtorch.solvers import dual
from hdtorch.solvers.losses import CrossEntropy, Squared
from hdtorch.solvers.problem import Solution

# These are judgements that bound the time.
_FACTORS = (1 / 3, 1, 3)  # On the likelihood's α, for leave-one-out to choose from.
_MOST_TRIED = 60_000  # Rows on which the choices are made.
# Up to so many rows, one fold has too few residuals for a regressor's noise. So all take turns.
_MOST_CROSSED = 10_000
_TOLERANCE = 1e-3  # Of the last fit.
_MOST_STEPS, _LEAST_STEPS, _MOST_WORK = 80, 20, 2e7  # The work is steps times rows times outputs.
_MOST_OUTPUTS, _MIXTURES = 10, 2  # With more outputs, a few random mixtures of them choose α.
# The least α that a search starts from, as less takes many steps and gains little: for numbers,
# for ridge on labels, and for their cross-entropy (over the number of outputs).
_LEAST_ALPHA, _LEAST_FOR_LABELS, _LEAST_LOGISTIC = 1e-6, 0.02, 0.03


@dataclass
class Solved:
    """All on the CPU, wherever it was solved."""

    encoder: Encoder
    solution: Solution
    centre: Tensor  # The mean encoded row.
    unseen: Observations  # The rows that were predicted unseen, with the weight that was held out.
    scores: Tensor  # Their predictions, [m, k].
    posterior: variance.PosteriorVariance | None = None


def draw_seed(generator: torch.Generator) -> int:
    return int(torch.randint(1 << 62, (), generator=generator))


def raise_label_noise(kernel: Kernel) -> None:
    """Before many rows of labels are solved for."""
    kernel.log_noise.clamp_(min=math.log(_LEAST_FOR_LABELS * kernel.variance))


def solve(
    tuned: Tuned,
    y: Tensor,
    seed: int,
    device: torch.device,
    one_hot: Tensor | None = None,
    with_variance: bool = False,
) -> Solved:
    """Ridge on the tuned kernel.

    Args:
        tuned: The kernel and the rows.
        y: The targets [n, k].
        seed: Of the encoder, and of all else that is drawn.
        device: Where the rows are encoded and solved for.
        one_hot: Labels of many rows. Their cross-entropy is minimised too, and the two fits are
            blended into logits.
        with_variance: Whether to draw from the posterior.
    """
    data, generator = tuned.data, torch.Generator().manual_seed(seed)
    if len(data) <= dims.MOST_EXACT:
        return _exactly(Encoding(tuned.kernel, data, seed, device), y, with_variance, generator)
    ridge, tried, fold = first_fit(tuned, y, seed, device, generator)
    encoding, places = ridge.encoding, fold.nonzero()[:, 0]
    unseen, fits, targets, factors = holdout.part(encoding.data, fold), [ridge], [y], [1.0]
    if one_hot is not None:
        alpha = max(ridge.alpha * ridge.error / (2 * y.shape[1]), _LEAST_LOGISTIC / y.shape[1])
        fits.append(
            HoldoutFit(encoding, one_hot[tried], ridge.held, CrossEntropy(), alpha).search()
        )
        targets.append(one_hot)
        factors = blend([fit.scores[places] for fit in fits], unseen)
    scores = torch.stack([factor * fit.scores[places] for factor, fit in zip(factors, fits)]).sum(0)
    posterior = None
    if with_variance:
        if len(data) <= _MOST_CROSSED or data.is_dependent:
            folds = holdout.folds(encoding.data, holdout.FOLDS, generator)
            if (crossed := ridge.cross_validated(folds)) is not None:
                (places, unseen), scores = holdout.all_of(encoding.data, folds), crossed

        def drawn(weights: Tensor, places: Tensor) -> variance.PosteriorVariance:
            return variance.sampled(
                encoding.blocks(y[tried], weights), ridge.alpha, places, generator
            )

        posterior = drawn(encoding.data.weights, places)
        if data.is_dependent:  # A row is unseen only where those that it depends on are too.
            each = (drawn(holdout.rest(encoding.data, f), f.nonzero()[:, 0]).unseen for f in folds)
            posterior = posterior._replace(unseen=torch.cat(list(each)))

    if len(tried) < len(data):
        encoding = encoding.moved_to(data)
    vectors, intercept = y.new_zeros(ridge.estimate.vectors.shape), y.new_zeros(y.shape[1])
    steps = int(min(max(_MOST_WORK / y.numel(), _LEAST_STEPS), _MOST_STEPS))
    for factor, fit, target in zip(factors, fits, targets):
        if factor:
            descent = fit.descent.over(encoding.blocks(target, data.weights))
            start = descent.start(fit.estimate.vectors, fit.estimate.intercept)
            end = descent.run(start, fit.alpha, _TOLERANCE, steps)
            vectors += factor * end.vectors.cpu()
            intercept += factor * end.intercept.cpu()
    solution = Solution(vectors, intercept, ridge.alpha, None)
    return Solved(encoding.encoder, solution, encoding.centre(), unseen, scores, posterior)


def first_fit(
    tuned: Tuned, y: Tensor, seed: int, device: torch.device, generator: torch.Generator
) -> tuple[HoldoutFit, Tensor, Tensor]:
    """Ridge on many rows less a validation fold, which chooses α and judges any further terms.

    Returns the fit, the indices of its rows, and the share of each that is held out.
    """
    tried = tuned.data.pick(_MOST_TRIED, generator).sort().values
    data, y = tuned.data[tried], y[tried]
    (fold,) = holdout.folds(data, 1, generator)
    encoding, held = Encoding(tuned.kernel, data, seed, device), data.weights * fold
    alpha = max(tuned.kernel.alpha, _LEAST_ALPHA)
    if y.shape[1] <= _MOST_OUTPUTS:
        fit = HoldoutFit(encoding, y, held, Squared(), alpha)
        return (with_details(fit, tuned.columns) if tuned.columns else fit).search(), tried, fold
    mixed = y @ torch.randn(y.shape[1], _MIXTURES, generator=generator, dtype=y.dtype)
    alpha = HoldoutFit(encoding, mixed, held, Squared(), alpha).search().alpha
    return HoldoutFit(encoding, y, held, Squared(), alpha), tried, fold


def _exactly(
    encoding: Encoding, y: Tensor, with_variance: bool, generator: torch.Generator
) -> Solved:
    kernel, data = encoding.kernel, encoding.data
    alphas = None if dims.is_crowded(kernel.components) else [kernel.alpha * f for f in _FACTORS]
    system = dual.System(encoding.blocks(y, data.weights))
    folds = holdout.ExactFolds(system, data, generator) if data.is_dependent else None
    found = system.solve([folds.search(y, kernel.alpha)[0]] if folds else alphas, len(data))
    if folds:
        places, unseen, scores = folds.places, folds.unseen, folds.predicted(y, found.alpha)
    else:
        assert found.left_out is not None
        scores = found.left_out.predictions.cpu()
        places = scores.isfinite().all(1).nonzero()[:, 0]
        unseen, scores = data[places], scores[places]
    posterior = variance.exact(system, places, folds, generator) if with_variance else None
    solution = Solution(found.vectors.cpu(), found.intercept.cpu(), found.alpha, None)
    return Solved(encoding.encoder, solution, encoding.centre(), unseen, scores, posterior)
