"""The empirical, generative and iterative regressors."""

import pytest
import torch
from torch.testing import assert_close

import hdtorch as hd
from tests.checks import near


def generative(seed, low=-1.5, high=2.5):
    encoders = (
        hd.IntervalEncoder(0, 1, 0.1, 20_000, seed=seed),
        hd.IntervalEncoder(low, high, 0.1, 20_000, seed=seed + 99),
    )
    return hd.GenerativeRegressor(*encoders)


def test_the_empirical_transform_corrects_for_uneven_sampling():
    x = torch.rand(4000).sqrt()
    model = hd.EmpiricalRegressor(hd.IntervalEncoder(0, 1, 0.1, 50_000)).fit(x, (4 * x).sin())
    grid = torch.linspace(0.25, 0.85, 20)
    near(model(grid), (4 * grid).sin(), 0.07)


@pytest.mark.parametrize("kind", ["projection", "signal", "signal, fitted on other rows"])
def test_the_empirical_models_need_no_density_from_a_centred_kernel(kind):
    y = torch.rand(400)
    x = torch.sin(torch.arange(40.0)) * (4 * y[:, None] - 2) + torch.randn(400, 40)
    if kind == "projection":
        encoder = hd.ProjectionEncoder(40, 2000)
    else:
        x = x.unsqueeze(1)
        encoder = hd.SignalEncoder(1, 40, 2000, timed=1).fit(x[:200] if kind == "signal" else x)
        y = (2 * y - 1).abs()
    model = hd.EmpiricalRegressor(encoder).fit(x[:200], 5 + y[:200])
    assert (model(x[200:]) - 5 - y[200:]).square().mean().sqrt() < 0.6 * y.std()
    scores = hd.EmpiricalClassifier(encoder).fit(x[:200], y[:200] > 0.7)(x[200:]).flatten()
    assert ((scores > 0) == (y[200:] > 0.7)).float().mean() > 0.8 and scores.abs().max() < 3


@pytest.mark.parametrize("seed", range(3))
def test_generative_intervals_follow_heteroscedastic_noise(seed):
    torch.manual_seed(seed)
    x = torch.rand(8000)
    spread = 0.08 + 0.17 * x
    y = 0.5 + 0.3 * (4 * x).sin() + spread * torch.randn(8000)
    p = generative(seed).fit(x[:4000], y[:4000]).predict_distribution(x[4000:])
    low, high = p.icdf(torch.tensor(0.025)), p.icdf(torch.tensor(0.975))
    assert 0.92 <= ((y[4000:] > low) & (y[4000:] < high)).float().mean() <= 0.97
    ratios = (high - low) / (3.92 * spread[4000:])
    for third in range(3):
        assert abs(ratios[(3 * x[4000:]).long() == third].mean() - 1) < 0.25


def test_generative_distribution_follows_exponential_noise():
    x = torch.rand(5000)
    model = generative(0, -0.5, 5).fit(x, 0.2 * x + torch.empty(5000).exponential_(1 / 0.3))
    p = model.predict_distribution([0.5])
    shares = torch.tensor([[0.25], [0.5], [0.75]])
    near(p.icdf(shares), 0.1 - 0.3 * (1 - shares).log(), 0.07)
    assert p.mode < p.icdf(torch.tensor(0.5)) < p.mean
    assert_close(p.cdf(p.icdf(shares)), shares)
    assert_close(p.mean, model([0.5]))
    near(p.sample((20_000,)).mean(), p.mean[0], 0.01)
    near(p.log_prob(torch.linspace(-0.5, 5, 5500)[:, None]).exp().sum() / 1000, 1, 0.01)


def test_far_from_the_data_the_prediction_is_the_marginal():
    x = torch.rand(500) / 4
    near(generative(0).fit(x, 1 + x)([0.9]), 1.125, 0.03)


def test_the_iterative_rule_is_the_row_by_row_rule(monkeypatch):
    monkeypatch.setattr(torch, "randperm", lambda n, generator: torch.arange(n))
    encoder, x, y = hd.IntervalEncoder(0, 1, 0.2, 300), torch.rand(600), torch.randn(600)
    M = torch.zeros(300)
    for phi, target in zip(encoder(x), y - y.mean()):
        M += 0.2 * (target - hd.inner(M, phi)) * phi
    assert_close(
        hd.IterativeRegressor(encoder, epochs=1).fit(x, y).hypervector, M, atol=1e-4, rtol=0
    )


def test_clusters_help_a_stiff_encoder_and_bits_suffice():
    x = torch.linspace(-1, 1, 500)[:, None]
    y = (9 * x[:, 0]).sin()

    def error(encoder, **options):
        return (hd.IterativeRegressor(encoder, **options).fit(x, y)(x) - y).square().mean().sqrt()

    stiff = hd.SinusoidEncoder(1, 1000, seed=0)
    assert error(stiff, clusters=16) < 0.5 * error(stiff)
    assert error(hd.IntervalEncoder(-1, 1, 0.3, 4000, seed=0), bipolar=True) < 0.1
