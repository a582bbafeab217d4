"""The package's own models, made to hold what the tuner solved for.

They answer in double precision, and compute in that of their encoder.
"""

from typing import Any

import torch
from torch import Tensor

from hdtorch.auto.tuning.calibration import Calibration
from hdtorch.encoders.base import Encoder
from hdtorch.models.classification.ridge import RidgeClassifier
from hdtorch.models.fitting.fit import Fit
from hdtorch.models.fitting.model import with_fit
from hdtorch.models.regression.ridge import RidgeRegressor
from hdtorch.solvers.problem import Solution


def regressor(encoder: Encoder, found: Solution, centre: Tensor, noise: Tensor) -> RidgeRegressor:
    fit = _fit(found, centre, {"_noise": noise}, {})
    return with_fit(RidgeRegressor(encoder, found.alpha), fit)


def classifier(
    encoder: Encoder, found: Solution, centre: Tensor, calibration: Calibration, classes: int
) -> RidgeClassifier:
    tensors = {"classes_": torch.arange(classes), "scale_": calibration.scale}
    fit = _fit(found, centre, tensors, {"_link": calibration.link})
    if classes == 1:  # Its one score is no contrast of two.
        fit.hypervector, fit.intercept = found.vectors, found.intercept
    return with_fit(RidgeClassifier(encoder, found.alpha), fit)


def _fit(found: Solution, centre: Tensor, tensors: dict[str, Tensor], notes: dict[str, Any]) -> Fit:
    one = found.intercept.new_ones(())
    tensors, notes = {**tensors, "_alpha": found.alpha * one}, {**notes, "_like": one}
    return Fit(found.vectors.squeeze(0), found.intercept.squeeze(0), centre, None, tensors, notes)
