"""`MixtureDensity` on tensors, against densities that are known in closed form."""

import numpy as np
import pytest
import torch
from torch.distributions import MultivariateNormal, Normal

import hdtorch as hd
from hdtorch.sklearn import HDDensity, load
from tests.checks import near, same
from tests.stored import estimators
from tests.stored.test_release import STORED
from tests.support import python

TRUTH = MultivariateNormal(torch.tensor([1.0, -2.0]), torch.tensor([[1.0, 1.6], [1.6, 4.0]]))


def seeded(seed=0):
    return torch.Generator().manual_seed(seed)


def normal_rows(n, seed):
    return TRUTH.mean + torch.randn(n, 2, generator=seeded(seed)) @ TRUTH.scale_tril.T


@pytest.fixture(scope="module")
def normal():
    return hd.MixtureDensity(seed=0).fit(normal_rows(2000, 0))


@pytest.fixture(scope="module")
def mixed():
    """A code, a number within [0, 0.1], and a number that is missing in a quarter of the rows."""
    x = torch.rand(200, 3, generator=seeded())
    x[:, 0], x[:, 1], x[0, 1], x[::4, 2] = x[:, 0] < 0.3, x[:, 1] / 10, 0.1, torch.nan
    model = hd.MixtureDensity(seed=0, allow_nan=True)
    return model.fit(x, bounds={1: (0, 0.1)}, categories={0: 3}), x


def test_it_finds_a_normals_log_density(normal):
    x = normal_rows(4000, 1)
    assert abs((TRUTH.log_prob(x) - normal.log_prob(x)).mean()) < 0.02


def test_it_integrates_to_one(normal):
    steps = torch.linspace(-8, 8, 161)
    grid = TRUTH.mean + torch.stack(torch.meshgrid(steps, 2 * steps, indexing="ij"), -1)
    assert normal(grid).shape == (161, 161)
    near(normal(grid).sum() * 0.1 * 0.2, 1, 3e-3)


def test_marginals_and_conditionals_are_a_correlated_normals(normal):
    for part, truth in (
        (normal.marginal(-1), Normal(-2.0, 2.0)),
        (normal.condition({0: 2.0}), Normal(-0.4, 1.2)),
    ):
        drawn = part.sample(5000, generator=seeded())
        assert drawn.shape == (5000,) and drawn.dtype == torch.float32
        near(torch.stack([drawn.mean(), drawn.std()]), [truth.mean, truth.stddev], 0.15)
        near((part.log_prob(drawn) - truth.log_prob(drawn)).mean(), 0, 0.02)


def test_the_gradient_is_the_slope_at_training_rows_too(normal):
    """Some of them lie exactly on a knot, where the slope is that on one of the two sides."""
    model, x = normal.marginal(0).double(), normal_rows(2000, 0)[:, 0].double().requires_grad_()
    (gradient,) = torch.autograd.grad(model.log_prob(x).sum(), x)
    slopes = [(model.log_prob(x + h) - model.log_prob(x)) / h for h in (-1e-8, 1e-8)]
    assert (torch.stack(slopes) - gradient).abs().amin(0).max() < 1e-3


def test_bounds_categories_and_missing_values(mixed):
    model, x = mixed
    assert model.log_prob(x).isfinite().all()
    near(model.marginal(0)([0, 1, 2]), [0.7, 0.3, 0.0], 0.07)
    near(model.marginal(1)([-0.01, 0.05, 0.11]), [0, 10, 0], 2)
    near(model.marginal(2)(torch.nan), 0.25, 0.02)
    drawn = model.sample(2000, generator=seeded())
    near(drawn.isnan().float().mean(0), [0, 0, 0.25], 0.04)
    fresh = hd.MixtureDensity()
    fresh.load_state_dict(model.state_dict())
    assert torch.equal(fresh(drawn), model(drawn)) and (model(drawn) > 0).all()
    same(torch.func.vmap(model)(x), model(x))
    rows = torch.tensor([[0, -1, 0.5], [1, 0.05, torch.nan]], requires_grad=True)
    assert torch.autograd.grad(model(rows).sum(), rows)[0].isfinite().all()


def test_it_agrees_with_the_estimator():
    rng = np.random.default_rng(0)
    x, w = np.column_stack([rng.lognormal(size=90), rng.poisson(2, 90)]), rng.integers(3, size=90)
    estimator = HDDensity((0, None), random_state=0).fit(x, sample_weight=w)
    seed = np.random.RandomState(0).randint(2**31)
    model = hd.MixtureDensity(seed=seed).double().fit(x, w, bounds=(0, None))
    np.testing.assert_allclose(model.log_prob(x), estimator.score_samples(x))


def test_seeds_and_the_form_of_the_training_data():
    x, w = torch.arange(30) ** 2 % 41, torch.arange(30) % 3
    torch.manual_seed(0)
    expected = hd.MixtureDensity().fit(x, w)(x)
    for rows, weights in ((x.tolist(), w.tolist()), (x.repeat_interleave(w)[:, None].half(), None)):
        torch.manual_seed(0)
        model, state = hd.MixtureDensity(), torch.get_rng_state()
        with torch.device("meta"), torch.autocast("cpu"), torch.inference_mode():
            model.fit(rows, weights)
        assert torch.equal(model(x), expected) and torch.equal(state, torch.get_rng_state())


def test_doubles_keep_their_precision():
    t = 1.7e9 + torch.rand(60, dtype=torch.float64, generator=seeded())
    model = hd.MixtureDensity(seed=0).fit(t).half().float()
    assert model.log_prob(t).mean() > -0.5 and 0.2 < model.sample(500, seeded()).std() < 0.5


@pytest.mark.parametrize("unit", [2.0**-600, 2.0**-60, 2.0**600])
def test_the_unit_of_a_column_does_not_matter(unit):
    x = normal_rows(60, 0).double()
    plain, scaled = (hd.MixtureDensity(seed=0).double().fit(x * u) for u in (1, unit))
    near(scaled.log_prob(x * unit) + 2 * np.log(unit), plain.log_prob(x), 1e-6)


@pytest.mark.parametrize(
    "arguments, message",
    [
        ({"x": [1.0, torch.nan]}, "x holds NaN.*allow_nan"),
        ({"x": [1.0, torch.inf]}, "x holds infinity"),
        ({"x": []}, "at least one row"),
        ({"x": torch.ones(2, 2, 2)}, "x must be"),
        ({"x": torch.ones(2, device="meta")}, "meta device"),
        ({"sample_weight": [1, -1]}, "sample_weight"),
        ({"sample_weight": [0, 0]}, "sample_weight"),
        ({"sample_weight": [1]}, "sample_weight"),
        ({"bounds": (0, 1)}, "x holds a value outside the bounds"),
        ({"bounds": (5, 0)}, "low below its high"),
        ({"bounds": 5}, "bounds must be"),
        ({"bounds": {2: (0, 9)}}, "bounds names"),
        ({"categories": [1]}, "column 1 takes codes"),
        ({"categories": {0: 2}}, "codes 0 to 1"),
        ({"categories": [2]}, "a column in categories"),
        ({"dim": 0}, "dim"),
        ({"x": torch.ones(2, requires_grad=True)}, "x requires a gradient"),
    ],
)
def test_a_failed_fit_leaves_the_model_as_it_was(normal, arguments, message):
    expected = normal([[0, 0]])
    with pytest.raises(ValueError, match=message):
        normal.fit(**{"x": [[0, 0.5], [2, 3]], **arguments})
    assert torch.equal(normal([[0, 0]]), expected)


@pytest.mark.parametrize(
    "method, argument, message",
    [
        ("forward", [[0, 0.05]], "3 columns"),
        ("forward", [[3, 0.05, 0]], "x holds an unknown symbol"),
        ("log_prob", [[0, 0.05, torch.inf]], "x holds infinity"),
        ("sample", -1, "n must be"),
        ("sample", 1 << 50, "the limit here is"),
        ("condition", {1: torch.zeros((), requires_grad=True)}, "values requires a gradient"),
        ("marginal", [0, -3], "none twice"),
        ("marginal", 3, "a column in keep"),
        ("condition", {0: 0.5}, "values holds an unknown symbol"),
        ("condition", {1: 0.2}, "outside the bounds"),
        ("condition", {1: [0, 0.1]}, "one value"),
        ("condition", {0: 0, 1: 0, 2: 0}, "one column free"),
    ],
)
def test_refusals(mixed, method, argument, message):
    with pytest.raises(ValueError, match=message):
        getattr(mixed[0], method)(argument)
    with pytest.raises(RuntimeError, match="not fitted"):
        getattr(hd.MixtureDensity(), method)(argument)


def test_nan_is_refused_unless_it_is_allowed(normal):
    with pytest.raises(ValueError, match="x holds NaN"):
        normal([[0, torch.nan]])
    with pytest.raises(ValueError, match="values holds NaN"):
        normal.condition({0: torch.nan})


def test_a_state_loads_only_whole(mixed):
    state = mixed[0].state_dict()
    for key, value in state.items():
        with pytest.raises(RuntimeError, match=r"Missing|cut short"):
            hd.MixtureDensity().load_state_dict({k: v for k, v in state.items() if k != key})
        if value.shape[-1] > 1:
            with pytest.raises(RuntimeError, match="cannot load"):
                hd.MixtureDensity().load_state_dict({**state, key: value[..., :-1]})


def test_the_state_of_a_released_estimators_network_loads():
    estimator = load(STORED / "format1_saved_distributions/density.safetensors")
    x, old = estimator.to_tensor(estimators.inputs("density", 1)[0]), estimator.module_
    released = {key: value for key, value in old.state_dict().items() if key[0] != "_"}
    for state in (released, old.state_dict()):
        fresh = hd.MixtureDensity().double()
        fresh.load_state_dict(state)
        assert torch.equal(fresh(x), old(x))


def test_it_needs_no_optional_library():
    code = """
import sys
sys.modules.update(sklearn=None, pandas=None, scipy=None)
import torch, hdtorch as hd
model = hd.MixtureDensity().fit(torch.rand(30, 2), bounds=(0, 1))
assert model.condition({0: 0.5}).log_prob(model.marginal(1).sample(3)).isfinite().all()
"""
    python(code)
