"""Fits a tuned kernel to all rows, and predicts some of them as if they had not been seen.

Few rows are solved exactly, and each is left out in turn. More rows, and any cross-entropy, go
through conjugate gradients: first without some validation rows, and then on with all of them.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from hdtorch.auto.observations import Observations
from hdtorch.auto.tuning import dims, holdout, variance
from hdtorch.auto.tuning.calibration import blend, logit_scale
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
# With more rows of numbers, in all and for each tuned parameter, the likelihood's own α is as good.
_MOST_COMPARED, _ROWS_EACH = 1500, 100
_MOST_TRIED = 60_000  # Rows on which the choices are made.
_TOLERANCE = 1e-3  # Of the last fit.
_MOST_STEPS, _LEAST_STEPS, _MOST_WORK = 80, 20, 2e7  # The work is steps times rows times outputs.
_MOST_OUTPUTS, _MIXTURES = 10, 2  # With more outputs, a few random mixtures of them choose α.
# The least α that a fit starts from, as less takes many steps and gains little: for numbers,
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
        one_hot: Labels whose cross-entropy is minimised too. That fit searches for its α, ridge
            keeps the kernel's, and the two are blended into logits.
        with_variance: Whether to draw from the posterior.
    """
    data, generator = tuned.data, torch.Generator().manual_seed(seed)
    if len(data) <= dims.MOST_EXACT and one_hot is None:
        return _exactly(tuned, y, seed, device, with_variance, generator)
    ridge, tried, folds = _first_fit(tuned, y, seed, device, generator)
    encoding, places = ridge.encoding, folds[0].nonzero()[:, 0]
    unseen, fits, targets, factors = holdout.part(encoding.data, folds[0]), [ridge], [y], [1.0]
    if one_hot is not None:
        fits.append(_logistic(ridge, one_hot[tried], places, unseen))
        targets.append(one_hot)
        factors = blend([fit.scores[places] for fit in fits], unseen)
    elif y.shape[1] <= _MOST_OUTPUTS:
        ridge.search()
    scores = torch.stack([factor * fit.scores[places] for factor, fit in zip(factors, fits)]).sum(0)
    posterior = None
    if with_variance:
        unseen, scores, posterior = _for_noise(ridge, folds, generator)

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


def with_found_details(tuned: Tuned, y: Tensor, seed: int, generator: torch.Generator) -> Kernel:
    """The kernel that `solve` ends with on many rows, without its last fit."""
    if not tuned.columns or y.shape[1] > _MOST_OUTPUTS:
        return tuned.kernel
    return _first_fit(tuned, y, seed, torch.device("cpu"), generator)[0].encoding.kernel


def _first_fit(
    tuned: Tuned, y: Tensor, seed: int, device: torch.device, generator: torch.Generator
) -> tuple[HoldoutFit, Tensor, list[Tensor]]:
    """Ridge on many rows less a validation fold, which judges any further terms.

    With many outputs a try of α would take long, so a few mixtures of them have chosen it already.
    Returns the fit, the indices of its rows, and folds of them. The first was held out.
    """
    tried = tuned.data.pick(_MOST_TRIED, generator).sort().values
    data, y = tuned.data[tried], y[tried]
    folds = holdout.validation_folds(data, generator)
    encoding, held = Encoding(tuned.kernel, data, seed, device), data.weights * folds[0]
    alpha = max(tuned.kernel.alpha, _LEAST_ALPHA)
    if y.shape[1] <= _MOST_OUTPUTS:
        fit = HoldoutFit(encoding, y, held, Squared(), alpha)
        return with_details(fit, tuned.columns) if tuned.columns else fit, tried, folds
    mixed = y @ torch.randn(y.shape[1], _MIXTURES, generator=generator, dtype=y.dtype)
    alpha = HoldoutFit(encoding, mixed, held, Squared(), alpha).search().alpha
    return HoldoutFit(encoding, y, held, Squared(), alpha), tried, folds


def _logistic(
    ridge: HoldoutFit, one_hot: Tensor, places: Tensor, unseen: Observations
) -> HoldoutFit:
    """Starts from ridge's scores, scaled to logits by the held-out rows at `places`."""
    outputs = one_hot.shape[1]
    alpha = max(ridge.alpha * ridge.error / 2, _LEAST_LOGISTIC) / outputs
    scale = logit_scale(ridge.scores[places], unseen, max(outputs, 2))
    start = ridge.estimate.times(float(scale))
    return HoldoutFit(ridge.encoding, one_hot, ridge.held, CrossEntropy(), alpha, start).search()


def _for_noise(
    ridge: HoldoutFit, folds: list[Tensor], generator: torch.Generator
) -> tuple[Observations, Tensor, variance.PosteriorVariance]:
    """Rows of several folds, their scores while they were unseen, and the posterior."""
    data, first = ridge.encoding.data, folds[0]
    scores = [ridge.scores[first > 0]]
    if data.is_dependent:
        folds, scores = holdout.folds(data, holdout.FOLDS, generator), []
    further = ridge.cross_validated(folds[len(scores) :])
    places, unseen = holdout.all_of(data, [first] if further is None else folds)

    def drawn(weights: Tensor, places: Tensor) -> variance.PosteriorVariance:
        blocks = ridge.encoding.blocks(ridge.y, weights)
        return variance.sampled(blocks, ridge.alpha, places, generator)

    posterior = drawn(data.weights, places)
    if data.is_dependent:  # A row is unseen only where those that it depends on are too.
        each = (drawn(holdout.rest(data, f), f.nonzero()[:, 0]).unseen for f in folds)
        posterior = posterior._replace(unseen=torch.cat(list(each)))
    return unseen, torch.cat(scores + (further or [])), posterior


def _exactly(
    tuned: Tuned,
    y: Tensor,
    seed: int,
    device: torch.device,
    with_variance: bool,
    generator: torch.Generator,
) -> Solved:
    kernel, data = tuned.kernel, tuned.data
    is_sure = with_variance and len(data) > max(_MOST_COMPARED, _ROWS_EACH * kernel.parameter_count)
    factors = (1,) if is_sure else _FACTORS
    alphas = None if dims.is_crowded(kernel.components) else [kernel.alpha * f for f in factors]
    may_go_low = alphas is None or data.is_dependent  # A search for α may then need doubles.
    dtype = torch.float64 if may_go_low else kernel.precision(data.weights, device.type)
    encoding = Encoding(kernel, data, seed, device, dtype=dtype)
    system = dual.System(encoding.blocks(y, data.weights), is_rough=True)
    system.matrix = system.matrix.to(dtype)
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
