"""Ridge's posterior, against the exact Gaussian process on the unpacked encoding."""

import copy
import pickle

import pytest
import safetensors.torch
import torch

import hdtorch as hd
from tests.checks import exported, reloaded, same, slow_except

DRAWS = 4000
POINTS = torch.tensor([0.1, 0.12, 0.5, 0.9, 1.1, 1.6, 2.9])


def encoder(dim=256):
    return hd.IntervalEncoder(0, 3, 0.8, dim, seed=0)


def rows(count):
    x = torch.rand(count)
    return x, (4 * x).sin() + 0.2 * torch.randn(count)


def covariance(model, x, w):
    """At σ = 1, with a very wide prior on the intercept."""
    encode = model.encoder.normalized if model.normalized else model.encoder
    phi = encode(torch.cat([x, POINTS])).double()
    prior = phi @ phi.T / phi.shape[1] / model.alpha_ + 1e6 * model.fit_intercept
    known, cross = prior[: len(x), : len(x)] + (1 / w).diag(), prior[: len(x), len(x) :]
    return prior[len(x) :, len(x) :] - cross.T @ torch.linalg.solve(known, cross)


@pytest.mark.parametrize("solver", ["dual", "primal", "cg"])
@pytest.mark.parametrize(
    "options", slow_except([{}], [{}, {"normalized": True, "fit_intercept": False}])
)
def test_draws_have_the_exact_mean_and_covariance(solver, options):
    (x, y), w = rows(60), 0.2 + 3 * torch.rand(60)
    model = hd.RidgeRegressor(encoder(), 0.3, solver=solver, **options).fit(x, y, sample_weight=w)
    exact = covariance(model, x, w) * model.noise_**2 * w.mean()
    draws, spread = model.sample_functions(DRAWS)(POINTS).double(), exact.diag().sqrt()
    assert ((draws.mean(1) - model(POINTS)) / spread).abs().max() < 4 / DRAWS**0.5
    assert ((draws.cov() - exact) / spread.outer(spread)).abs().max() < 4 * (2 / DRAWS) ** 0.5
    p = model.predict_distribution(POINTS)
    assert isinstance(p, torch.distributions.Normal)
    assert (p.stddev / (exact.diag() + model.noise_**2).sqrt() - 1).abs().max() < 0.3


@pytest.mark.parametrize("solver", ["dual", "primal", "cg"])
@pytest.mark.parametrize("way", ["fit", "fit_batches", "partial_fit"])
def test_every_way_to_fit_finds_the_noise(solver, way):
    x, y = rows(200 if solver != "primal" else 600)
    model, y = hd.RidgeRegressor(encoder().double(), 0.3, solver=solver), y.double() + 1e8
    batches = zip(x.split(50), y.split(50))
    if way == "partial_fit":
        for batch in batches:
            model.partial_fit(*batch)
    else:
        model.fit(x, y) if way == "fit" else model.fit_batches(batches)
    exact = hd.RidgeRegressor(encoder().double(), 0.3, solver="dual").fit(x, y).noise_
    assert abs(model.noise_ / exact - 1) < 0.03 and abs(exact / 0.2 - 1) < 0.2


def test_draws_from_the_prior_are_covered_near_and_far():
    scores = []
    for _ in range(40):
        phi, x = encoder(512), torch.cat([torch.rand(80), POINTS])
        y = phi(x) @ torch.randn(512) / 512**0.5 + 0.1 * torch.randn(len(x))
        p = hd.RidgeRegressor(phi).fit(x[:80], y[:80]).predict_distribution(POINTS)
        scores.append((y[80:] - p.mean) / p.stddev)
    assert (torch.stack(scores).square().mean(0).sqrt().log().abs() < 0.4).all()


def test_an_interpolating_fit_doubts_as_much_as_it_errs():
    x, between = torch.linspace(0, 1, 30), torch.rand(200)
    p = hd.RidgeRegressor(encoder(4096), 0).fit(x, (9 * x).sin()).predict_distribution(between)
    errors = ((9 * between).sin() - p.mean).square().mean().sqrt()
    assert errors < p.stddev.mean() < 0.05


def test_outputs_are_drawn_independently_at_their_own_size():
    x, y = rows(50)
    model = hd.RidgeRegressor(encoder(), 0.3).fit(x, torch.stack([y, 10 * y], 1))
    first, second = model.sample_functions(1000)([2.5])[0].T
    assert abs(second.std() / first.std() - 10) < 1.2
    assert torch.stack([first, second]).corrcoef()[0, 1].abs() < 0.12
    assert model.predict_distribution(POINTS).stddev.shape == (len(POINTS), 2)


def test_the_fixed_draws_travel_with_the_model_and_more_are_refused():
    model = hd.RidgeRegressor(encoder()).fit(*rows(50))
    state = safetensors.torch.load(safetensors.torch.save(model.state_dict()))
    loaded = hd.RidgeRegressor(hd.IntervalEncoder(0, 3, 0.8, 256, seed=5))
    loaded.load_state_dict(state)
    wanted = model.sample_functions(70)(POINTS)
    same(copy.deepcopy(model).sample_functions(70)(POINTS), wanted)
    assert not torch.allclose(model.sample_functions(70, seed=1)(POINTS), wanted)
    for other in (
        loaded,
        pickle.loads(pickle.dumps(model)),
        copy.deepcopy(model).drop_statistics(),
    ):
        same(other.sample_functions(64)(POINTS), wanted[:, :64])
        same(other.predict_distribution(POINTS).stddev, model.predict_distribution(POINTS).stddev)
        with pytest.raises(ValueError, match="holds 64 fixed draws"):
            other.sample_functions(65)
    with pytest.raises(RuntimeError, match="draws are cut short or damaged"):
        loaded.load_state_dict(state | {"_posterior.vectors": state["_posterior.vectors"][:, 1:]})


def test_a_model_without_draws_has_one_width():
    x, y = rows(50)
    model, old = hd.RidgeRegressor(encoder()).fit(x, y), hd.RidgeRegressor(encoder()).fit(y, x)
    old.load_state_dict({k: v for k, v in model.state_dict().items() if "posterior" not in k})
    width = (model.loo_predictions - y).square().mean().sqrt()
    for other in (old, model.binarize(), model.trainable()):
        same(other.predict_distribution(POINTS).stddev, width.expand(len(POINTS)))
        with pytest.raises(RuntimeError, match="no posterior"):
            other.sample_functions(1)
    with pytest.raises(RuntimeError, match="too few rows"):
        hd.RidgeRegressor(encoder(), 0.1).fit([0.5], [1.0]).sample_functions(1)


def test_draws_script_and_export():
    functions = hd.RidgeRegressor(encoder()).fit(*rows(50)).sample_functions(3)
    for module in (reloaded(torch.jit.script(functions)), exported(functions, POINTS).module()):
        same(module(POINTS), functions(POINTS))
    assert functions(POINTS[:0]).shape == (0, 3)
