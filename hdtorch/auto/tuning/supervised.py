"""Self-tuning regression and classification: from observations to a fitted network.

The kernel is tuned on the CPU, in steps too small for a GPU. All the rows are then encoded and
solved for on `device`.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor, nn

from hdtorch.auto.observations import Observations
from hdtorch.auto.tuning import calibration, details, dims, likelihood, networks, solving, warps
from hdtorch.auto.tuning.isotropic import hedged, simplify
from hdtorch.auto.tuning.likelihood import (
    MOST_TRIANGLES,
    SPREAD_FOR_LABELS,
    SPREAD_FOR_NUMBERS,
    Kernel,
)
from hdtorch.auto.tuning.noise import Outcome
from hdtorch.auto.tuning.predictive import Network
from hdtorch.auto.tuning.scaler import Scaler
from hdtorch.models.classification.ridge import RidgeClassifier
from hdtorch.models.fitting.classifier import signed
from hdtorch.models.regression.ridge import RidgeRegressor

_LEAST_NOISE = 0.02  # Of labels, over the kernel's variance, where the search for α starts.
_MOST_LOGISTIC = 8  # Classes for which the cross-entropy is minimised too. More take too long.


class Tuned(NamedTuple):
    kernel: Kernel
    numbers: int = 0  # How many of the first columns the size of an error may depend on.
    columns: Sequence[details.CandidateColumn] = ()  # In which many rows may show further terms.


@torch.no_grad()
def regressor(
    data: Observations, dim: int | None, generator: torch.Generator, device: torch.device
) -> Network:
    scaler, data = _scaled(data)
    z = warps.Warp.of(data, warps.powers(data)[0])(data.y)[:, None]
    kernel = likelihood.sketch(
        replace(data, y=z), scaler.layout, SPREAD_FOR_NUMBERS, dim, generator
    )
    warp = warps.choose(kernel, data, generator)
    likelihood.refine(kernel, replace(data, y=warp(data.y)[:, None]), dim, generator)
    tuned = Tuned(kernel, scaler.layout.numbers, _columns(scaler, kernel) if dim is None else [])
    return Network(scaler, *regression_stages(tuned, warp, data, generator, device)).eval()


def regression_stages(
    tuned: Tuned,
    warp: warps.Warp,
    data: Observations,
    generator: torch.Generator,
    device: torch.device,
) -> tuple[RidgeRegressor, Outcome]:
    """Solves for all the rows, and learns the distribution of the errors."""
    (kernel, numbers, columns), z, seed = tuned, warp(data.y)[:, None], draw_seed(generator)
    if len(data) <= dims.MOST_EXACT:
        solved = solving.exactly(kernel, data, z, seed, device, doubts=True)
    else:
        solved = solving.iteratively(kernel, data, z, columns, seed, device, doubts=True)
    scores, unseen = solved.scores[:, 0], solved.unseen
    spread = (unseen.weights @ (warp(unseen.y) - scores).square() / unseen.count).sqrt()
    model = networks.regressor(solved.encoder, solved.solution, solved.centre, spread)
    assert solved.doubt is not None
    settings = numbers, kernel.settings
    return model, Outcome(warp, data, unseen, scores, solved.doubt, *settings, generator)


@torch.no_grad()
def classifier(
    data: Observations,
    classes: int,
    dim: int | None,
    generator: torch.Generator,
    device: torch.device,
) -> nn.Sequential:
    scaler, data = _scaled(data)
    signs, layout = replace(data, y=signed(one_hot_of(data, classes))), scaler.layout
    kernel = likelihood.sketch(signs, layout, SPREAD_FOR_LABELS, dim, generator)
    likelihood.refine(kernel, signs, dim, generator)
    # Flags for categories make no table wide.
    if len(scaler.numbers) > MOST_TRIANGLES and not layout.symbols and not layout.texts:
        kernel = simplify(kernel, signs, layout.numbers, dim, generator)
    if len(data) <= dims.MOST_EXACT:
        kernel = hedged(kernel, data, layout.numbers, dim)
    tuned = Tuned(kernel, layout.numbers, _columns(scaler, kernel) if dim is None else [])
    return nn.Sequential(scaler, classifying_stage(tuned, data, classes, generator, device)).eval()


def classifying_stage(
    tuned: Tuned, data: Observations, classes: int, generator: torch.Generator, device: torch.device
) -> RidgeClassifier:
    """Solves for all the rows, and calibrates the probabilities."""
    kernel, one_hot, seed = tuned.kernel, one_hot_of(data, classes), draw_seed(generator)
    is_ridge = len(data) <= dims.MOST_EXACT or classes > _MOST_LOGISTIC
    if len(data) <= dims.MOST_EXACT:
        solved = solving.exactly(kernel, data, signed(one_hot), seed, device)
    else:
        kernel.log_noise.clamp_(min=math.log(_LEAST_NOISE * kernel.variance))
        labels = None if is_ridge else one_hot[:, 1:] if classes == 2 else one_hot
        solved = solving.iteratively(
            kernel, data, signed(one_hot), tuned.columns, seed, device, labels
        )
    calibrated = calibration.calibrated(solved.scores, solved.unseen, classes, is_ridge)
    return networks.classifier(solved.encoder, solved.solution, solved.centre, calibrated, classes)


def one_hot_of(data: Observations, classes: int) -> Tensor:
    return (data.y[:, None] == torch.arange(classes)).double()


def draw_seed(generator: torch.Generator) -> int:
    return int(torch.randint(1 << 62, (), generator=generator))


def _scaled(data: Observations) -> tuple[Scaler, Observations]:
    scaler = Scaler(data, codes_all=len(data) > dims.MOST_EXACT)
    return scaler, replace(data, x=torch.cat([scaler(rows) for rows in data.x.split(1 << 16)]))


def _columns(scaler: Scaler, kernel: Kernel) -> list[details.CandidateColumn]:
    """One column for each of the table's, by how fast the kernel changes along it."""
    reach = kernel.reach(scaler.layout.width)
    ranked = sorted(scaler.layout.features, key=lambda f: -float(reach[list(f.inputs)].norm()))
    return [details.CandidateColumn(feature.place, feature.is_code) for feature in ranked]
