"""Self-tuning regression and classification: from observations to a fitted network.

A search gives the kernel. All the rows are then encoded and solved for on `device`. The networks
answer in double precision, and compute in that of their encoder.
"""

from typing import Any

import torch
from torch import Tensor, nn

from hdtorch.auto.observations import Observations
from hdtorch.auto.tuning import dims, solving
from hdtorch.auto.tuning.calibration import calibrated
from hdtorch.auto.tuning.noise import Outcome
from hdtorch.auto.tuning.predictive import Network
from hdtorch.auto.tuning.search import EncoderSearch, TableSearch, Tuned
from hdtorch.auto.tuning.solving import Solved
from hdtorch.models.classification.ridge import RidgeClassifier
from hdtorch.models.fitting.classifier import signed
from hdtorch.models.fitting.fit import Fit
from hdtorch.models.fitting.model import with_fit
from hdtorch.models.regression.ridge import RidgeRegressor

Search = TableSearch | EncoderSearch
_MOST_LOGISTIC = 8  # A judgement: with more classes, minimising the cross-entropy takes too long.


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
    tuned, one_hot, labels = search.for_classes(data, classes), data.one_hot(classes), None
    if len(data) > dims.MOST_EXACT:
        solving.raise_label_noise(tuned.kernel)
        if classes <= _MOST_LOGISTIC:
            labels = one_hot[:, 1:] if classes == 2 else one_hot
    solved = _solved(tuned, signed(one_hot), search, device, one_hot=labels)
    return nn.Sequential(tuned.scaler, calibrated_model(solved, classes, labels is None)).eval()


def calibrated_model(solved: Solved, classes: int, is_ridge: bool) -> RidgeClassifier:
    """Holds what was solved for. The scores are ridge's, or else close to logits already."""
    scale, link = calibrated(solved.scores, solved.unseen, classes, is_ridge)
    fit = _fit(solved, classes_=torch.arange(classes), scale_=scale)
    fit.notes["_link"] = link
    if classes == 1:  # Its one score is no contrast of two.
        fit.hypervector, fit.intercept = solved.solution.vectors, solved.solution.intercept
    return with_fit(RidgeClassifier(solved.encoder, solved.solution.alpha), fit)


def _solved(
    tuned: Tuned, y: Tensor, search: Search, device: torch.device, **options: Any
) -> Solved:
    solved = solving.solve(tuned, y, solving.draw_seed(search.generator), device, **options)
    if isinstance(search, EncoderSearch):  # In place of a stack of one.
        solved.encoder = tuned.kernel.components[0].encoder(0)
    return solved


def _fit(solved: Solved, **tensors: Tensor) -> Fit:
    found, one = solved.solution, solved.solution.intercept.new_ones(())
    vectors, intercept = found.vectors.squeeze(0), found.intercept.squeeze(0)
    tensors["_alpha"] = found.alpha * one
    return Fit(vectors, intercept, solved.centre, tensors=tensors, notes={"_like": one})
