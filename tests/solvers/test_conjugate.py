"""Conjugate gradients against scikit-learn and the direct solvers."""

import pytest
import torch
from sklearn.linear_model import LogisticRegression
from torch.testing import assert_close

import hdtorch as hd
from hdtorch.encoders.shared.rows import Rows
from hdtorch.solvers import auto, dual
from hdtorch.solvers.conjugate import Descent
from hdtorch.solvers.losses import CrossEntropy, Squared
from hdtorch.solvers.problem import Block

DIM = 256


def encoder(dim=DIM):
    return hd.ProductEncoder(hd.IntervalEncoder(0, 1, 0.7, dim, seed=j) for j in range(2))


def blocks(x, y, w, dim=DIM):
    rows = Rows(encoder(dim).encode_rows(x), torch.ones_like(w))
    whole = Block(rows, y, w, torch.ones_like(w))
    return [whole[:100], whole[100:]]


@pytest.mark.parametrize("classes", [2, 4])
def test_cross_entropy_equals_scikit_learn(classes):
    x, w = torch.rand(400, 2).double(), torch.randint(3, (400,)).double()
    labels = (classes * (x[:, 0] + 0.2 * torch.randn(400)).clamp(0, 0.99)).long()
    one_hot, loss = torch.eye(classes).double()[labels], CrossEntropy()
    y = one_hot[:, 1:] if classes == 2 else one_hot
    descent = Descent(blocks(x, y, w), loss)
    found = descent.run(descent.start(None, loss.best_constant(y, w)), 0.1, 1e-11, 300)
    features = encoder()(x).double()
    oracle = LogisticRegression(C=1 / (0.1 * DIM), tol=1e-10, max_iter=5000)
    expected = torch.tensor(oracle.fit(features, labels, w).predict_proba(features))
    assert_close(loss.mean(found.scores), expected[:, -y.shape[1] :], atol=1e-3, rtol=0)


@pytest.mark.parametrize("size", [1e-60, 1, 1e60])
def test_rows_of_no_weight_are_scored_at_any_scale(size):
    x, w = torch.rand(300, 2).double(), (torch.arange(300) % 3 > 0).double()
    y = size * (5 * x).sin()
    descent = Descent(blocks(x, y, w), Squared())
    found = descent.run(descent.start(), 0.1, 1e-12, 100)
    expected = hd.RidgeRegressor(encoder().double(), 0.1).fit(x, y / size, sample_weight=w)(x)
    assert_close(found.scores / size, expected, atol=1e-4, rtol=0)


def test_the_preconditioner_saves_most_steps():
    x, w = torch.rand(4000, 2).double(), torch.ones(4000).double()
    y, steps = (5 * x[:, :1]).sin() + 0.1 * torch.randn(4000, 1), []
    for sample in (1, 1000):
        descent = Descent(blocks(x, y, w, 2048), Squared())
        descent._sample = lambda *_, size=sample: size
        assert descent.run(descent.start(), 0.3, 1e-8, 500).is_converged
        steps.append(descent.steps)
    assert steps[1] < steps[0] / 2


@pytest.mark.parametrize("steps, factors", [(200, 0), (1, 1)])
def test_partial_fit_factors_only_if_the_steps_run_out(monkeypatch, steps, factors):
    x, y, calls, solve = torch.rand(200, 2), torch.randn(200), [], dual.solve
    expected = hd.RidgeRegressor(encoder(), 0.1).fit(x, y)(x)
    monkeypatch.setattr(auto, "_MOST_FACTORED", 100)
    monkeypatch.setattr(auto, "_TRIED_STEPS", steps)
    monkeypatch.setattr(dual, "solve", lambda *args: calls.append(args) or solve(*args))
    found = hd.RidgeRegressor(encoder(), 0.1).partial_fit(x, y)(x)
    assert_close(found, expected, atol=1e-4, rtol=0)
    assert len(calls) == factors
    assert hd.RidgeRegressor(encoder(), 0.1).fit(x, y).loo_predictions is not None


def test_running_out_of_steps_is_reported(monkeypatch):
    monkeypatch.setattr(auto, "_MOST_STEPS", 1)
    with pytest.warns(RuntimeWarning, match="did not converge"):
        hd.RidgeRegressor(encoder(), 0.1, solver="cg").fit(torch.rand(50, 2), torch.randn(50))
