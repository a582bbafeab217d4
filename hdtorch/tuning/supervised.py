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
from hdtorch.tuning import dims
from hdtorch.tuning.calibration import fit_calibrated
from hdtorch.tuning.isotropic import simplify
from hdtorch.tuning.likelihood import MOST_TRIANGLES, Kernel, tune
from hdtorch.tuning.noise import NoiseModel
from hdtorch.tuning.scaler import Scaler

R = TypeVar("R", RidgeRegressor, RidgeClassifier)
_MOST_SEARCHED = 2500  # Rows up to which leave-one-out refines the likelihood's alpha.
_NOISE_ROWS = 4000  # Of the smaller fit that stands in for one without leave-one-out.
_TRIAL_TEXTS, _TEXT_ALPHAS = 3000, (0.03, 0.3, 3.0)
_ALWAYS_TRIED, _LONGEST_GRAM = 3, 6
_WORSE = 1.02  # A loss this far above the best ends the search for longer n-grams.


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
    alpha = None if dims.is_crowded(kernel.components) else [kernel.alpha * f for f in factors]
    solver = "dual" if len(data) <= min(dims.MOST_DUAL, 2 * encoder.dim) else "auto"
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
        some, loo = data.pick(_NOISE_ROWS, generator), torch.full_like(data.y, torch.nan)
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
    dim = dim or dims.of_texts(len(data))
    some, seed = data[data.pick(_TRIAL_TEXTS, generator)], _seed(generator)
    least, best = torch.inf, None
    for n in range(1, _LONGEST_GRAM + 1):
        trial = RidgeClassifier(NGramEncoder(CODE_POINTS, n, dim, seed=seed), _TEXT_ALPHAS)
        loss = fit_calibrated(trial, some, classes)
        if loss > _WORSE * least and n > _ALWAYS_TRIED:
            break
        if best is None or loss < least:
            least, best = loss, trial
    assert best is not None
    model = RidgeClassifier(best.encoder, best.alpha_)
    fit_calibrated(model, data, classes)
    return nn.Sequential(nn.Identity(), model).double().eval()
