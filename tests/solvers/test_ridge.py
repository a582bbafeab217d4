"""Ridge against scikit-learn and brute force."""

import numpy as np
import pytest
import torch
from sklearn import linear_model
from torch.testing import assert_close

import hdtorch as hd
from hdtorch.solvers import factor, primal
from tests.checks import slow_except

DIM = 150


def problem(rows, kind="product"):
    x = torch.rand(rows, 2, dtype=torch.float64)
    y = torch.stack([(5 * x[:, 0]).sin() + x[:, 1], 10 + x.prod(1)], 1) + 0.1 * torch.randn(rows, 2)
    encoder = hd.ProductEncoder(
        hd.IntervalEncoder(0, 1, 0.7, DIM, bipolar=kind != "real", seed=j) for j in range(2)
    )
    if kind == "offset":
        encoder = hd.FiniteSetEncoder(encoder, x, offset=0.3)
    return encoder.double(), x, y


def oracle(features, y, w, alpha, intercept=True):
    return linear_model.Ridge(alpha * DIM, fit_intercept=intercept).fit(features, y, w)


@pytest.mark.parametrize(
    "solver, rows", [("dual", 60), ("primal", 400), ("cg", 400), ("auto", 150)]
)
@pytest.mark.parametrize("kind", slow_except(["product", "offset"], ["product", "real", "offset"]))
@pytest.mark.parametrize("paper", [False, True])
@pytest.mark.parametrize("weights", [None, "few", "any"])
def test_equals_scikit_learn(solver, rows, kind, paper, weights):
    encoder, x, y = problem(rows, kind)
    w = {None: None, "few": torch.randint(3, (rows,)).double(), "any": torch.rand(rows)}[weights]
    model = hd.RidgeRegressor(
        encoder, 0.05, normalized=paper, fit_intercept=not paper, solver=solver
    )
    features = encoder.normalized(x) if paper else encoder(x)
    expected = oracle(features, y, w, 0.05, not paper)
    model.fit(x, y, sample_weight=w)
    assert_close(model(x), torch.tensor(expected.predict(features)), atol=1e-4, rtol=0)
    if solver != "cg":
        assert_close(model.hypervector / DIM, torch.tensor(expected.coef_), atol=1e-6, rtol=0)


@pytest.mark.parametrize("solver", ["dual", "primal"])
@pytest.mark.parametrize(
    "alphas", [[0.003, 0.1, 3], pytest.param(np.logspace(-3, 1, 25), marks=pytest.mark.slow)]
)
def test_leave_one_out_equals_brute_force(solver, alphas):
    encoder, x, y = problem(25)
    w, features = torch.rand(25).double(), encoder(x)
    w[3] = 0

    def brute(alpha):
        fits = (oracle(features, y, w * (torch.arange(25) != i), alpha) for i in range(25))
        return torch.tensor(
            np.concatenate([f.predict(row[None]) for f, row in zip(fits, features)])
        )

    best = min(alphas, key=lambda alpha: w @ (brute(alpha) - y).square().sum(1))
    model = hd.RidgeRegressor(encoder, alphas, solver=solver).fit(x, y, sample_weight=w)
    assert model.alpha_ == best
    assert_close(model.loo_predictions, brute(best))


def test_blocked_cholesky_search_finds_what_eigenvalues_find(monkeypatch):
    encoder, x, y = problem(120)
    errors = [(hd.RidgeRegressor(encoder).fit(x, y).loo_predictions - y).square().mean()]
    monkeypatch.setattr(factor, "_MOST_EIGEN", 0)
    monkeypatch.setattr(factor, "_BLOCK", 32)
    errors.append((hd.RidgeRegressor(encoder).fit(x, y).loo_predictions - y).square().mean())
    assert abs(errors[1] / errors[0] - 1) < 0.03


def test_a_large_primal_fit_scores_some_rows_exactly(monkeypatch):
    encoder, x, y = problem(400)
    full = hd.RidgeRegressor(encoder, 0.1).fit(x, y).loo_predictions
    monkeypatch.setattr(primal, "_LOO_IN_FULL", 0)
    monkeypatch.setattr(primal, "_LOO_SAMPLED", 100 * DIM**2)
    some = hd.RidgeRegressor(encoder, 0.1).fit(x, y).loo_predictions
    assert_close(some[::4], full[::4])
    assert some[1::4].isnan().all()


@pytest.mark.parametrize("solver", ["dual", "primal", "cg"])
@pytest.mark.parametrize("alpha", [0, 1e-14])
def test_duplicates_at_alpha_zero_give_their_mean(solver, alpha):
    model = hd.RidgeRegressor(hd.IntervalEncoder(0, 1, 0.3, DIM), alpha, solver=solver)
    model.fit([0.1, 0.1, 0.5, 0.9, 0.9], [1, 3, 5, 7, 7])
    assert_close(model([0.1, 0.5, 0.9]), torch.tensor([2.0, 5, 7]), atol=1e-2, rtol=0)
    assert solver == "cg" or model.loo_predictions.isfinite().all()


@pytest.mark.parametrize("count", [2, 4])
def test_classifier_equals_scikit_learn(count):
    encoder, x, _ = problem(80)
    y = 3 * (x[:, 0] * count).long() - 1
    model = hd.RidgeClassifier(encoder, 0.1).fit(x, y)
    expected = linear_model.RidgeClassifier(0.1 * DIM).fit(encoder(x), y)
    assert_close(model(x), torch.tensor(expected.decision_function(encoder(x))))
    assert model.predict(x).tolist() == expected.predict(encoder(x)).tolist()
    assert model.hypervector.shape == ((DIM,) if count == 2 else (count, DIM))


def test_probabilities_match_a_known_logistic_model():
    x = torch.rand(3000)
    model = hd.RidgeClassifier(hd.IntervalEncoder(0, 1, 2.0, 1000))
    model.fit(x, torch.rand(3000) < (6 * x - 3).sigmoid())
    assert (model.predict_proba(x)[:, 1] - (6 * x - 3).sigmoid()).abs().mean() < 0.04


def test_predictive_width_is_the_noise():
    x = torch.rand(1000)
    model = hd.RidgeRegressor(hd.IntervalEncoder(0, 1, 1.0, 2000)).fit(
        x, x + 0.3 * torch.randn(1000)
    )
    assert abs(model.predict_distribution([0.5]).stddev - 0.3) < 0.03


def test_a_bipolar_fit_never_unpacks(monkeypatch):
    encoder, x, y = problem(100)
    monkeypatch.setattr(hd.ProductEncoder, "_dense", None)
    monkeypatch.setattr(torch.ops.hdtorch, "unpack", None)
    for model in (hd.RidgeRegressor(encoder), hd.EmpiricalRegressor(encoder)):
        assert (model.fit(x, y)(x) - y).abs().mean() < 1
