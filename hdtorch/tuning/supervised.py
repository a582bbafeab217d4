"""Self-tuning regression and classification: from observations to a fitted network.

The kernel is tuned on the CPU, in steps too small for a GPU. All the rows are then encoded and
solved for on `device`.
"""

import math
from dataclasses import replace

import torch
from torch import nn

from hdtorch.fitting.classifier import signed
from hdtorch.tables.observations import Observations
from hdtorch.tuning import calibration, details, dims, likelihood, networks, solving, warps
from hdtorch.tuning.isotropic import hedged, simplify
from hdtorch.tuning.likelihood import MOST_TRIANGLES, SPREAD_FOR_LABELS, SPREAD_FOR_NUMBERS, Kernel
from hdtorch.tuning.noise import Outcome
from hdtorch.tuning.predictive import Network
from hdtorch.tuning.scaler import Scaler

_LEAST_NOISE = 0.02  # Of labels, over the kernel's variance, where the search for α starts.
_MOST_LOGISTIC = 8  # Classes for which the cross-entropy is minimised too. More take too long.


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
    z = warp(data.y)[:, None]
    likelihood.refine(kernel, replace(data, y=z), dim, generator)
    if len(data) <= dims.MOST_EXACT:
        solved = solving.exactly(kernel, data, z, _seed(generator), device, doubts=True)
    else:
        columns = _columns(scaler, kernel) if dim is None else []
        solved = solving.iteratively(
            kernel, data, z, columns, _seed(generator), device, doubts=True
        )
    scores, unseen = solved.scores[:, 0], solved.unseen
    spread = (unseen.weights @ (warp(unseen.y) - scores).square() / unseen.count).sqrt()
    model = networks.regressor(solved.encoder, solved.solution, solved.centre, spread)
    assert solved.doubt is not None
    settings = scaler.layout.numbers, kernel.settings
    outcome = Outcome(warp, data, unseen, scores, solved.doubt, *settings, generator)
    return Network(scaler, model, outcome).eval()


@torch.no_grad()
def classifier(
    data: Observations,
    classes: int,
    dim: int | None,
    generator: torch.Generator,
    device: torch.device,
) -> nn.Sequential:
    scaler, data = _scaled(data)
    one_hot = (data.y[:, None] == torch.arange(classes)).double()
    signs, layout = replace(data, y=signed(one_hot)), scaler.layout
    kernel = likelihood.sketch(signs, layout, SPREAD_FOR_LABELS, dim, generator)
    likelihood.refine(kernel, signs, dim, generator)
    # Flags for categories make no table wide.
    if len(scaler.numbers) > MOST_TRIANGLES and not layout.symbols and not layout.texts:
        kernel = simplify(kernel, signs, layout.numbers, dim, generator)
    is_ridge = len(data) <= dims.MOST_EXACT or classes > _MOST_LOGISTIC
    if len(data) <= dims.MOST_EXACT:
        kernel = hedged(kernel, data, layout.numbers, dim)
        solved = solving.exactly(kernel, data, signs.y, _seed(generator), device)
    else:
        kernel.log_noise.clamp_(min=math.log(_LEAST_NOISE * kernel.variance))
        columns = _columns(scaler, kernel) if dim is None else []
        labels = None if is_ridge else one_hot[:, 1:] if classes == 2 else one_hot
        solved = solving.iteratively(
            kernel, data, signs.y, columns, _seed(generator), device, labels
        )
    calibrated = calibration.calibrated(solved.scores, solved.unseen, classes, is_ridge)
    model = networks.classifier(solved.encoder, solved.solution, solved.centre, calibrated, classes)
    return nn.Sequential(scaler, model).eval()


def _seed(generator: torch.Generator) -> int:
    return int(torch.randint(1 << 62, (), generator=generator))


def _scaled(data: Observations) -> tuple[Scaler, Observations]:
    scaler = Scaler(data, codes_all=len(data) > dims.MOST_EXACT)
    return scaler, replace(data, x=torch.cat([scaler(rows) for rows in data.x.split(1 << 16)]))


def _columns(scaler: Scaler, kernel: Kernel) -> list[details.Column]:
    """One column for each of the table's, by how fast the kernel changes along it."""
    reach = kernel.reach(scaler.layout.width)
    ranked = sorted(scaler.layout.features, key=lambda f: -float(reach[list(f.inputs)].norm()))
    return [details.Column(feature.place, feature.is_code) for feature in ranked]
