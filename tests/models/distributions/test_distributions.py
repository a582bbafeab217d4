"""Densities against a known mixture, and the comparisons of distributions."""

import math

import pytest
import torch
from scipy import optimize, stats
from torch import distributions as td

import hdtorch as hd
from tests.checks import near, slow_except

D = 50_000
MEANS, SHARES = torch.tensor([[0.3, 0.3], [0.7, 0.7]]), torch.tensor([0.35, 0.65])
GRID = (torch.arange(500) + 0.5) / 500
# The triangular kernel adds l² / 6 to the variance.
SPREAD = math.sqrt(0.07**2 + 0.08**2 / 6)


def interval(seed=None, scale=0.08, dim=D):
    return hd.IntervalEncoder(0, 1, scale, dim, seed=seed)


def two_bumps(shares=SHARES):
    return td.MixtureSameFamily(td.Categorical(shares), td.Normal(MEANS[:, 0], SPREAD))


@pytest.fixture(scope="module")
def joint():
    torch.manual_seed(0)
    x = td.MixtureSameFamily(td.Categorical(SHARES), td.Independent(td.Normal(MEANS, 0.07), 1))
    return hd.Density(hd.ProductEncoder([interval(0), interval(1)])).fit(
        x.sample((20_000,)).clamp(0, 1)
    )


def distance(density, truth):
    return float((density(GRID) - truth.log_prob(GRID).exp()).abs().mean())


def test_mass_is_one_and_log_prob_is_finite(joint):
    plane = torch.cartesian_prod(GRID[2::5], GRID[2::5])
    near(joint(plane).mean(), 1, 0.01)
    assert joint.log_prob(plane).isfinite().all() and joint.raw(plane).min() < 0
    assert joint([[0.5, 1.01]]) == 0


def test_marginals_and_conditionals(joint):
    assert distance(joint.marginal([1]), two_bumps()) < 0.08
    for value in (0.3, 0.7):
        posterior = SHARES * td.Normal(MEANS[:, 0], SPREAD).log_prob(torch.tensor(value)).exp()
        assert distance(joint.condition({0: value}), two_bumps(posterior)) < 0.12
    near(joint.expectation(lambda x: x), SHARES @ MEANS, 0.01)


def test_samples(joint):
    x = joint.sample(2000)
    upper = x.sum(1) > 1
    near(upper.float().mean(), 0.65, 0.04)
    near(x[upper].mean(0), MEANS[1], 0.01)
    near(x[upper].std(0), SPREAD, 0.01)


def test_chains_forget_their_start():
    density = hd.Density(interval(scale=0.1)).fit(td.Beta(2.0, 5.0).sample((20_000,)))
    x = density.sample(1000, start=[0.6], steps=60)
    assert stats.kstest(x, stats.beta(2, 5).cdf).statistic < 0.07


def test_an_asymmetric_proposal_is_corrected():
    density = hd.Density(interval(scale=0.2)).fit(GRID)

    def proposal(x):
        new = torch.rand_like(x).sqrt()
        return new, x.log() - new.log()

    near(density.sample(2000, proposal=proposal).mean(), 0.5, 0.03)


def test_symbols_mix_with_intervals_and_bayes_rule_holds():
    label = (torch.rand(20_000) < 0.3).float()
    x = torch.stack([torch.rand(20_000) * (1 - label / 2), label], 1)
    density = hd.Density(hd.ProductEncoder([interval(), hd.SymbolEncoder(3, D)])).fit(x)
    near(density.marginal(1)([0, 1, 2]), [0.7, 0.3, 0], 0.03)
    near(density.condition({0: 0.25})([0, 1]), [0.7 / 1.3, 0.6 / 1.3], 0.05)
    near(density.sample(2000)[:, 1].mean(), 0.3, 0.04)


@pytest.mark.parametrize("options", slow_except([{}], [{}, {"bipolar": False}]))
def test_an_unbounded_density(options):
    density = hd.Density(hd.IntervalEncoder(-math.inf, math.inf, 1.0, 10_000, **options))
    density.fit(torch.randn(5000))
    near(density(torch.linspace(-20, 20, 4000)).mean() * 40, 1, 0.01)
    near(density([0.0]), 0.38, 0.04)
    assert density.log_prob([1e9]).isfinite()


def test_a_periodic_density_wraps_and_bounds_are_enforced():
    circle = hd.Density(hd.IntervalEncoder(0, 1, 0.1, D, periodic=True)).fit([0.01, 1.99])
    near(circle([0.0, 1.0, 0.5]), [9, 9, 0], 0.3)
    with pytest.raises(ValueError, match="outside"):
        hd.Density(interval()).fit([0.5, 1.5])
    assert (
        hd.Density(hd.IntervalEncoder(0, 0.1, 0.1, 64)).fit(torch.tensor([0.1]))(torch.tensor(0.1))
        > 0
    )
    with pytest.raises(ValueError, match="FiniteSetEncoder"):
        hd.Density(hd.NGramEncoder(4, 2, 64))


def test_sum_product_models_nest(joint):
    columns = joint.encoder.encoders
    bumps = [
        [
            hd.Density(e).fit((m + 0.07 * torch.randn(5000)).clamp(0, 1))
            for e, m in zip(columns, mean)
        ]
        for mean in MEANS
    ]
    model = hd.mixture([hd.product(pair) for pair in bumps], SHARES)
    assert hd.mmd(model, joint) < 0.1 * hd.mmd(joint, 0 * joint.hypervector)
    deeper = hd.product([model, hd.Density(hd.SymbolEncoder(2, D)).fit([0, 1, 1, 1])])
    near(deeper.marginal([2])([1]), 0.75, 0.04)
    with pytest.raises(ValueError, match="one encoder"):
        hd.mixture(bumps[0])


def test_herding_beats_random_picks():
    transform = hd.Transform(interval(dim=5000))
    pool = td.Beta(2.0, 5.0).sample((2000,))
    density = hd.Density(transform.encoder).fit(pool)
    picks = density.herd(pool, 30)
    assert len(picks.unique()) == 30
    assert hd.mmd(density, transform(pool[picks])) < 0.4 * hd.mmd(density, transform(pool[:30]))


def test_the_mmd_test_keeps_its_level_and_finds_a_shift():
    encoder = hd.IntervalEncoder(-math.inf, math.inf, 2.0, 512)

    def pvalues(shift, count):
        tests = (
            hd.mmd_test(encoder, torch.randn(60), torch.randn(40) + shift, permutations=99)
            for _ in range(count)
        )
        return torch.tensor([test.pvalue for test in tests])

    assert 0.02 <= (pvalues(0, 400) <= 0.05).float().mean() <= 0.08
    assert (pvalues(1, 30) <= 0.05).float().mean() >= 0.9


@pytest.mark.parametrize("seed", range(5))
def test_deconvolution_equals_scipy(seed):
    torch.manual_seed(seed)
    parts, target = torch.randn(6, 20, dtype=torch.float64), torch.randn(20, dtype=torch.float64)
    near(
        hd.deconvolve(target, parts),
        torch.linalg.lstsq(parts.T, target[:, None]).solution[:, 0],
        1e-9,
    )
    tied = torch.cat([parts.T, torch.full((1, 6), 1e5)]), torch.cat([target, torch.tensor([1e5])])
    near(hd.deconvolve(target, parts, simplex=True), optimize.nnls(*tied)[0], 1e-6)


def with_far_values(count=3000):
    x = torch.randn(count, 2, dtype=torch.float64)
    x[:3] = torch.tensor([[1e4, 0], [-1e9, 1e6], [0, -500]])
    return x


def unbounded(seed, dim=20_000):
    return hd.IntervalEncoder(-torch.inf, torch.inf, 0.7, dim, seed=seed)


def test_far_values_take_only_their_own_share_of_the_mass():
    x, grid = with_far_values(), torch.linspace(-5, 5, 101)
    joint = hd.Density(hd.ProductEncoder([unbounded(0), unbounded(1)])).fit(x)
    assert abs(joint(torch.cartesian_prod(grid, grid)).sum() * 0.01 - 1) < 0.03
    first, second = (hd.Density(unbounded(j)).fit(x[:, j]) for j in (0, 1))
    near = hd.Density(unbounded(0)).fit(x[3:, 0])
    for line in (first, joint.marginal(0), joint.condition({1: 0.0}), hd.mixture([first, near])):
        assert abs(line(grid).sum() * 0.1 - 1) < 0.02
    assert (hd.product([near, second]).sample(500).abs() < 6).all(1).double().mean() > 0.96


def test_a_far_cluster_keeps_its_mass_in_any_order_and_by_any_route():
    x = torch.cat([torch.randn(7000), 1e4 + torch.randn(3000), torch.tensor([-300.0])])
    whole, parts = hd.Density(unbounded(0)).fit(x), hd.Density(unbounded(0))
    assert abs((whole.sample(2000) > 5000).double().mean() - 0.3) < 0.04
    for batch in x.split(4000):
        parts.partial_fit(batch)
    loaded = hd.Density(unbounded(1))
    loaded.load_state_dict(whole.state_dict())
    points = torch.tensor([-1e5, -300, -100, 0, 1, 5000, 1e4, 1e5])
    exported = torch.export.export(hd.portable(whole), (points,)).module()
    for model in (parts, loaded, torch.jit.script(whole), exported):
        torch.testing.assert_close(model(points), whole(points), rtol=1e-3, atol=1e-12)


def test_a_generative_regressor_warns_of_a_target_too_far_for_its_grid():
    with pytest.warns(UserWarning, match="remove far values"):
        hd.GenerativeRegressor(unbounded(0, 256), unbounded(1, 256)).fit([0, 1, 2], [0, 1, 1e6])
