"""Self-tuning regression and classification: from rows to a fitted network."""

from collections.abc import Sequence
from typing import TypeVar

import torch
from torch import Tensor, nn

from hdtorch.classification.base import signed_targets
from hdtorch.classification.ridge import RidgeClassifier
from hdtorch.encoders.ngram import NGramEncoder
from hdtorch.regression.ridge import RidgeRegressor
from hdtorch.solvers.model import RidgeModel
from hdtorch.tuning.isotropic import simplify
from hdtorch.tuning.likelihood import MOST_DUAL, Kernel, tune
from hdtorch.tuning.noise import NoiseModel
from hdtorch.tuning.scaler import Scaler

R = TypeVar("R", bound=RidgeModel)
CODE_POINTS = 0x110000
_MOST_SEARCHED = 2500  # Rows up to which leave-one-out refines the likelihood's alpha.


def _seed(generator: torch.Generator) -> int:
    return int(torch.randint(1 << 62, (), generator=generator))


def _prepare(
    kind: type[R],
    x: Tensor,
    y: Tensor,
    w: Tensor,
    levels: Sequence[int],
    dim: int | None,
    generator: torch.Generator,
) -> tuple[Scaler, Tensor, Kernel, R]:
    scaler = Scaler(x, levels)
    z = torch.cat([scaler(rows) for rows in x.split(1 << 16)])
    kernel = tune(z, y, w, [count for count in scaler.symbols if count], dim, generator)
    if kind is RidgeClassifier and not any(scaler.symbols):
        kernel = simplify(kernel, z, y, dim, generator)
    encoder = kernel.encoder(z.shape[1], _seed(generator)).double()
    factors = (1 / 3, 1, 3) if len(x) <= _MOST_SEARCHED else (1,)
    # Where a component is short of features, their noise calls for more alpha than the kernel's.
    crowded = any(c.demand > 0.15 * c.dim for c in kernel.components)
    alpha = None if crowded else [kernel.alpha * factor for factor in factors]
    solver = "dual" if len(x) <= min(MOST_DUAL, 2 * encoder.dim) else "auto"
    return scaler, z, kernel, kind(encoder, alpha, solver=solver)


@torch.no_grad()
def regressor(
    x: Tensor,
    y: Tensor,
    w: Tensor,
    levels: Sequence[int],
    dim: int | None,
    generator: torch.Generator,
) -> tuple[nn.Sequential, NoiseModel]:
    w = w / w.mean()
    scaler, z, kernel, model = _prepare(RidgeRegressor, x, y[:, None], w, levels, dim, generator)
    loo = model.fit(z, y, sample_weight=w).loo_predictions
    if loo is None:  # Conjugate gradients leave none: the residuals of a smaller fit stand in.
        some = torch.randperm(len(z), generator=generator)[:4000]
        small = RidgeRegressor(model.encoder, model.alpha_).fit(
            z[some], y[some], sample_weight=w[some]
        )
        loo = torch.full_like(y, torch.nan).index_put_((some,), small.loo_predictions)  # type: ignore[arg-type]
    model._forget()
    return nn.Sequential(scaler, model).eval(), NoiseModel(kernel, z, loo, y, generator)


@torch.no_grad()
def classifier(
    x: Tensor,
    y: Tensor,
    w: Tensor,
    levels: Sequence[int],
    classes: int,
    dim: int | None,
    generator: torch.Generator,
) -> nn.Sequential:
    w, labels = w / w.mean(), torch.arange(classes)
    scaler, z, _, model = _prepare(
        RidgeClassifier, x, signed_targets(y, labels), w, levels, dim, generator
    )
    model.fit(z, y, w, classes=labels)._forget()
    return nn.Sequential(scaler, model).eval()


@torch.no_grad()
def text_classifier(
    tokens: Tensor, y: Tensor, w: Tensor, classes: int, dim: int | None, generator: torch.Generator
) -> nn.Sequential:
    """Picks the n-gram length and alpha by leave-one-out on a sample of the texts."""
    dim = dim or (32_768 if len(y) <= MOST_DUAL else 16_384)
    some = torch.randperm(len(y), generator=generator)[:3000]
    w, labels, seed = w / w.max(), torch.arange(classes), _seed(generator)
    best = (torch.inf, 0, 0.0)
    for n in range(1, 7):
        model = RidgeClassifier(NGramEncoder(CODE_POINTS, n, dim, seed=seed), [0.03, 0.3, 3.0])
        loo = model.fit(tokens[some], y[some], w[some], classes=labels).loo_predictions
        assert loo is not None
        logits = model._by_class(loo.reshape(len(loo), -1)) * model.scale_
        loss = float(
            w[some] @ nn.functional.cross_entropy(logits, y[some], reduction="none").double()
        )
        if loss > 1.02 * best[0] and n > 3:
            break
        best = min(best, (loss, n, model.alpha_))
    model = RidgeClassifier(NGramEncoder(CODE_POINTS, best[1], dim, seed=seed), best[2])
    model.fit(tokens, y, w, classes=labels)._forget()
    return nn.Sequential(nn.Identity(), model).double().eval()
