"""Closed-form last layers against their peers in plain torch."""

from collections.abc import Callable, Iterator
from functools import partial

import torch
from torch import Tensor, nn
from torch.nn.functional import one_hot

import hdtorch as hd
from benchmarks import data
from benchmarks.kernel_races import Race, close
from benchmarks.network_races import equals

_SIGNS = 4096


def ridge_fits() -> Iterator[Race]:
    """Each side encodes, fits, and predicts the test rows. Only ours chooses anything."""
    try:
        x, y, x_test, y_test = map(torch.tensor, data.embeddings("banking"))
    except data.Missing as missing:
        print(f"leaving out the ridge fits: {missing}")
        return
    x, x_test, targets = x.float(), x_test.float(), 2 * one_hot(y.long()).float() - 1

    def plain() -> Tensor:
        matrix = torch.randn(x.shape[1], _SIGNS)
        signs = (x @ matrix).sign_()
        gram = signs.T @ signs
        gram.diagonal().add_(_SIGNS)
        weights = torch.cholesky_solve(signs.T @ targets, torch.linalg.cholesky(gram))
        return (x_test @ matrix).sign_() @ weights

    def classifier(alpha: float | None) -> Tensor:
        encoder = hd.ProjectionEncoder(x.shape[1], _SIGNS)
        return hd.RidgeClassifier(encoder, alpha).fit(x, y).predict_proba(x_test)

    def regressor(alpha: float | None) -> Tensor:
        encoder = hd.ProjectionEncoder(x.shape[1], _SIGNS)
        return hd.RidgeRegressor(encoder, alpha).fit(x, targets)(x_test)

    def as_accurate(ours: Tensor, theirs: Tensor) -> bool:
        a, b = (float((scores.argmax(1) == y_test).float().mean()) for scores in (ours, theirs))
        return a > b - 0.01

    for name, fit in ("RidgeClassifier", classifier), ("RidgeRegressor", regressor):
        for how, alpha in ("a given α", 1.0), ("choosing α", None):
            work, peer = f"`{name}` on banking, D = 4,096, {how}", "plain torch, a given α"
            yield Race(work, peer, partial(fit, alpha), {"plain": plain}, as_accurate)


def predictions() -> Iterator[Race]:
    """With 384 inputs and 77 classes, as on banking. The weights do not affect the time."""
    mlp = nn.Sequential(nn.Linear(384, 512), nn.ReLU(), nn.Linear(512, 77))
    x, bipolar = torch.randn(256, 384), hd.KernelHead(384, 77, bipolar=True)
    heads = {"`KernelHead`": hd.KernelHead(384, 77), "Bipolar `KernelHead`": bipolar}
    for name, head in (heads | {"Its 1-bit copy": bipolar.binarize()}).items():
        work, peer = f"{name}, 256 rows", "an MLP with 512 hidden units"
        agree = equals(hd.portable(head)(x[:8]))
        yield Race(work, peer, partial(head, x), {"mlp": partial(mlp, x)}, agree)


def episodes() -> Iterator[Race]:
    """32 episodes of five classes, with five rows to fit and 15 to predict for each."""
    encoder, targets = hd.FourierEncoder(64, 2048, 8.0), torch.eye(5).repeat(32, 5, 1)
    layer, support, queries = (
        hd.RidgeLayer(encoder),
        torch.randn(32, 25, 64),
        torch.randn(32, 75, 64),
    )

    def plain(support: Tensor, targets: Tensor, queries: Tensor) -> Tensor:
        phi = encoder(support)
        solved = torch.linalg.solve(phi @ phi.mT / 2048 + torch.eye(25), targets)
        return encoder(queries) @ phi.mT @ solved / 2048

    def step(predict: Callable[..., Tensor]) -> Tensor:
        with torch.enable_grad():
            inputs = support.clone().requires_grad_(), queries.clone().requires_grad_()
            return torch.autograd.grad(
                predict(inputs[0], targets, inputs[1]).square().sum(), inputs
            )[0]

    work, peer = "`RidgeLayer`, training step on 32 episodes", "batched `linalg.solve`"
    yield Race(work, peer, partial(step, layer), {"plain": partial(step, plain)}, close)
