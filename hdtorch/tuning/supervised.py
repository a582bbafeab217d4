"""Self-tuning regression and classification: from observations to a fitted network."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any, TypeVar

import torch
from torch import Tensor, nn

from hdtorch.classification.ridge import RidgeClassifier
from hdtorch.encoders.ngram import CODE_POINTS, NGramEncoder
from hdtorch.fitting.batch import Repeated
from hdtorch.fitting.classifier import signed
from hdtorch.regression.ridge import RidgeRegressor
from hdtorch.tables.observations import Observations
from hdtorch.tuning.calibration import fit_calibrated
from hdtorch.tuning.isotropic import simplify
from hdtorch.tuning.likelihood import MOST_DUAL, MOST_TRIANGLES, Kernel, tune
from hdtorch.tuning.noise import NoiseModel
from hdtorch.tuning.scaler import Scaler

R = TypeVar("R", RidgeRegressor, RidgeClassifier)
_MOST_SEARCHED = 2500  # Rows up to which leave-one-out refines the likelihood's alpha.


class SideBySide(nn.Module):
    """A network for each target: [n, F] -> [n, k]."""

    def __init__(self, networks: Iterable[nn.Module]) -> None:
        super().__init__()
        self.networks: Any = nn.ModuleList(networks)

    def forward(self, x: Tensor) -> Tensor:
        return torch.stack([network(x) for network in self.networks], 1)


def _seed(generator: torch.Generator) -> int:
    return int(torch.randint(1 << 62, (), generator=generator))


def _prepare(
    kind: type[R], data: Observations, y: Tensor, dim: int | None, generator: torch.Generator
) -> tuple[Scaler, Observations, Kernel, R]:
    """Tunes for the targets y [n, k]. Gives the data back scaled, and the model unfitted."""
    scaler = Scaler(data)
    data = replace(data, x=torch.cat([scaler(rows) for rows in data.x.split(1 << 16)]))
    symbols, texts = (list(filter(None, sizes)) for sizes in (scaler.symbols, scaler.texts))
    kernel = tune(replace(data, y=y), symbols, texts, dim, generator)
    is_wide = len(scaler.numbers) > MOST_TRIANGLES  # Flags for categories make no table wide.
    if kind is RidgeClassifier and is_wide and not symbols and not texts:
        kernel = simplify(kernel, replace(data, y=y), dim, generator)
    encoder = kernel.encoder(data.x.shape[1], _seed(generator)).double()
    factors = (1 / 3, 1, 3) if len(data) <= _MOST_SEARCHED else (1,)
    # Where a component is short of features, their noise calls for more alpha than the kernel's.
    crowded = any(c.demand > 0.15 * c.dim for c in kernel.components)
    alpha = None if crowded else [kernel.alpha * factor for factor in factors]
    solver = "dual" if len(data) <= min(MOST_DUAL, 2 * encoder.dim) else "auto"
    return scaler, data, kernel, kind(encoder, alpha, solver=solver)


@torch.no_grad()
def regressor(
    data: Observations, dim: int | None, generator: torch.Generator
) -> tuple[nn.Sequential, NoiseModel]:
    def left_out(model: RidgeRegressor, rows: Observations) -> Any:
        weights = Repeated(rows.weights, rows.repeats)
        return model.fit(rows.x, rows.y, sample_weight=weights).loo_predictions

    scaler, data, kernel, model = _prepare(RidgeRegressor, data, data.y[:, None], dim, generator)
    loo = left_out(model, data)
    if loo is None:  # Conjugate gradients leave none: the residuals of a smaller fit stand in.
        some, loo = data.pick(4000, generator), torch.full_like(data.y, torch.nan)
        loo[some] = left_out(RidgeRegressor(model.encoder, model.alpha_), data[some])
    model.drop_statistics()
    return nn.Sequential(scaler, model).eval(), NoiseModel(kernel, data, loo, generator)


@torch.no_grad()
def classifier(
    data: Observations, classes: int, dim: int | None, generator: torch.Generator
) -> nn.Sequential:
    signs = signed((data.y[:, None] == torch.arange(classes)).double())
    scaler, data, _, model = _prepare(RidgeClassifier, data, signs, dim, generator)
    fit_calibrated(model, data, classes)
    return nn.Sequential(scaler, model).eval()


@torch.no_grad()
def text_classifier(
    data: Observations, classes: int, dim: int | None, generator: torch.Generator
) -> nn.Sequential:
    """Picks the n-gram length and alpha by leave-one-out on a sample of the texts' tokens."""
    dim = dim or (32_768 if len(data) <= MOST_DUAL else 16_384)
    some, seed = data[data.pick(3000, generator)], _seed(generator)
    best = (torch.inf, 0, 0.0)
    for n in range(1, 7):
        model = RidgeClassifier(NGramEncoder(CODE_POINTS, n, dim, seed=seed), [0.03, 0.3, 3.0])
        loss = fit_calibrated(model, some, classes)
        if loss > 1.02 * best[0] and n > 3:
            break
        best = min(best, (loss, n, model.alpha_))
    model = RidgeClassifier(NGramEncoder(CODE_POINTS, best[1], dim, seed=seed), best[2])
    fit_calibrated(model, data, classes)
    return nn.Sequential(nn.Identity(), model).double().eval()
