"""Self-tuning regression and classification: from observations to a fitted network.

A search gives the kernel. All the rows are then encoded and solved for on `device`. The networks
answer in double precision, and compute in that of their encoder.
"""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn

from hdtorch._core.limits import require_memory
from hdtorch.auto.observations import Observations
from hdtorch.auto.tuning import dims, holdout, solving
from hdtorch.auto.tuning.calibration import Calibration, calibrated, with_shift
from hdtorch.auto.tuning.copies import warn_of_near_copies
from hdtorch.auto.tuning.noise import Outcome
from hdtorch.auto.tuning.predictive import Network
from hdtorch.auto.tuning.rarity import Rarity
from hdtorch.auto.tuning.search import EncoderSearch, TableSearch, Tuned
from hdtorch.auto.tuning.solving import Solved
from hdtorch.encoders.shared import seeds
from hdtorch.models.classification.ridge import RidgeClassifier
from hdtorch.models.fitting.classifier import signed
from hdtorch.models.fitting.fit import Fit
from hdtorch.models.fitting.model import with_fit
from hdtorch.models.regression.ridge import RidgeRegressor

Search = TableSearch | EncoderSearch
_MOST_LOGISTIC = 8  # A judgement: with more classes, minimising the cross-entropy takes too long.
_SCORE_BYTES = 100.0  # For each row and class: a fit holds about a dozen such tensors of doubles.


@torch.no_grad()
def regressor(data: Observations, search: Search, device: torch.device) -> Network:
    """Tunes, solves for all the rows, and learns the distribution of the errors."""
    tuned, warp = search.for_target(data)
    solved = _solved(tuned, warp(data.y)[:, None], search, device, with_variance=True)
    unseen, scores = solved.unseen, solved.scores[:, 0]
    noise = (unseen.shares @ (warp(unseen.y) - scores).square()).sqrt()
    model = with_fit(
        RidgeRegressor(solved.encoder, solved.solution.alpha), _fit(solved, _noise=noise)
    )
    return Network(tuned.scaler, model, Outcome(warp, tuned, solved, search.generator)).eval()


@torch.no_grad()
def classifier(
    data: Observations, search: Search, device: torch.device, classes: int
) -> nn.Sequential:
    """Tunes, solves for all the rows, and calibrates the probabilities."""
    require_memory(_SCORE_BYTES * len(data) * classes, f"{len(data)} rows of {classes} classes")
    data = holdout.testable(data)
    tuned = search.for_classes(data, classes)
    if tuned.rarity:
        model = _of_few(tuned, tuned.rarity, search, device, classes)
        return nn.Sequential(tuned.scaler, model).eval()
    one_hot, labels = data.one_hot(classes), None
    if len(data) > dims.MOST_EXACT or _suits_logistic(data, search, classes):
        solving.raise_label_noise(tuned.kernel)
        if classes <= _MOST_LOGISTIC:
            labels = one_hot[:, 1:] if classes == 2 else one_hot
    solved = _solved(tuned, signed(one_hot), search, device, one_hot=labels)
    return nn.Sequential(tuned.scaler, calibrated_model(solved, classes, labels is None)).eval()


def _suits_logistic(data: Observations, search: Search, classes: int) -> bool:
    """Whether few enough rows for an exact fit should minimise the cross-entropy instead."""
    is_plain = isinstance(search, TableSearch) and not (data.is_dependent or Rarity.of(data))
    return is_plain and 1 < classes <= _MOST_LOGISTIC and len(data) > dims.MOST_EXACT_LABELS


def _of_few(
    tuned: Tuned, rarity: Rarity, search: Search, device: torch.device, classes: int
) -> RidgeClassifier:
    """Fits at even odds, and calibrates at the true ones."""
    even = holdout.testable(rarity.to_fit(tuned.data, search.generator))
    tuned.kernel.log_noise += even.weights[even.y != rarity.common].mean().log()
    solved = _solved(tuned._replace(data=even), signed(even.one_hot(classes)), search, device)
    is_common = torch.arange(classes) == rarity.common
    weights = solved.unseen.weights * rarity.odds(tuned.data) ** (solved.unseen.y == rarity.common)
    scale, shift = with_shift(solved.scores, replace(solved.unseen, weights=weights), is_common)
    shifts = shift * is_common.double()
    solved.solution.intercept += shifts.diff() if classes == 2 else shifts
    return _classifier(solved, classes, Calibration(scale, None))


def calibrated_model(solved: Solved, classes: int, is_ridge: bool) -> RidgeClassifier:
    """Holds what was solved for. The scores are ridge's, or else close to logits already."""
    return _classifier(solved, classes, calibrated(solved.scores, solved.unseen, classes, is_ridge))


def _classifier(solved: Solved, classes: int, calibration: Calibration) -> RidgeClassifier:
    scale, link = calibration
    fit = _fit(solved, classes_=torch.arange(classes), scale_=scale)
    fit.notes["_link"] = link
    if classes == 1:  # Its one score is no contrast of two.
        fit.hypervector, fit.intercept = solved.solution.vectors, solved.solution.intercept
    return with_fit(RidgeClassifier(solved.encoder, solved.solution.alpha), fit)


def _solved(
    tuned: Tuned, y: Tensor, search: Search, device: torch.device, **options: Any
) -> Solved:
    warn_of_near_copies(tuned, y)
    solved = solving.solve(tuned, y, seeds.draw(search.generator), device, **options)
    if isinstance(search, EncoderSearch):  # In place of a stack of one.
        solved.encoder = tuned.kernel.components[0].encoder(0)
    return solved


def _fit(solved: Solved, **tensors: Tensor) -> Fit:
    found, one = solved.solution, solved.solution.intercept.new_ones(())
    vectors, intercept = found.vectors.squeeze(0), found.intercept.squeeze(0)
    tensors["_alpha"] = found.alpha * one
    return Fit(vectors, intercept, solved.centre, tensors=tensors, notes={"_like": one})
