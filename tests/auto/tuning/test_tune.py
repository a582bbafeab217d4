"""`hd.tune`, through the public names. tests/zoo.py puts its encoder under the contract tests."""

import warnings

import numpy as np
import pytest
import safetensors.torch
import torch

import hdtorch as hd
from hdtorch.auto.tuning import dims, likelihood
from tests.checks import same
from tests.support import python


@pytest.fixture(autouse=True)
def few_steps(monkeypatch):
    monkeypatch.setattr(likelihood, "_STEPS", 40)


def table(rows, seed=0):
    """Columns in any units: a constant, a timestamp, a skewed one, and one that does not count."""
    u = torch.rand(rows, 3, generator=torch.Generator().manual_seed(seed), dtype=torch.float64)
    x = torch.stack([0 * u[:, 0] + 7, 1.7e9 + 100 * u[:, 0], (8 * u[:, 1]).exp(), u[:, 2] / 1e6], 1)
    return x, torch.sin(6 * u[:, 0]) + u[:, 1]


def error(encoder, x, y, new, truth):
    return float((hd.RidgeRegressor(encoder).fit(x, y)(new) - truth).square().mean().sqrt())


def is_packed(encoder, x):
    return [part.data.dtype == torch.int64 for part in encoder.encode_rows(x)]


@pytest.mark.parametrize("bipolar", [False, True])
def test_it_learns_a_function_of_columns_in_any_units(bipolar):
    (x, mean), (new, truth) = table(150), table(300, 1)
    y = mean + 0.1 * torch.randn(150)
    encoder = hd.tune(x, y, bipolar=bipolar, seed=0)
    assert error(encoder, x, y, new, truth) < 0.08  # Below the noise.
    assert all(is_packed(encoder, x)) == bipolar
    same(encoder.squared_norm(new).mean(), torch.tensor(1.0), 0.05)


@pytest.mark.parametrize("bipolar", [False, True])
@pytest.mark.parametrize("width", [2, 40])
def test_integers_are_classes(bipolar, width):
    x = torch.randn(400, width)
    y = 10 * x[:, :2].sign().sum(1).long()
    encoder = hd.tune(x[:150], y[:150], bipolar=bipolar, dim=3001, seed=0)
    model = hd.RidgeClassifier(encoder).fit(x[:150], y[:150])
    assert (model.predict(x[150:]) == y[150:]).float().mean() > 0.85
    assert encoder.dim == 3001 and (all(is_packed(encoder, x)) or not bipolar)


def test_each_output_counts_whatever_its_units():
    x = torch.rand(300, 2)
    y = torch.stack([1e6 * x[:, 0], 1e-3 * torch.sin(9 * x[:, 1])], 1)
    model = hd.RidgeRegressor(hd.tune(x[:100], y[:100], seed=0)).fit(x[:100], y[:100])
    assert ((model(x[100:]) - y[100:]).std(0) < 0.05 * y.std(0)).all()


@pytest.mark.slow
def test_many_rows_show_further_terms(monkeypatch):
    monkeypatch.setattr(dims, "MOST_EXACT", 500)
    x = torch.cat([torch.rand(1600, 20), torch.randint(100, (1600, 1))], 1)
    truth = 3 * x[:, 0] + torch.randn(100)[x[:, 20].long()]
    y = truth[:1200] + 0.1 * torch.randn(1200)
    assert error(hd.tune(x[:1200], y, seed=0), x[:1200], y, x[1200:], truth[1200:]) < 0.15


def test_groups_keep_a_subjects_effect_from_the_kernel():
    subjects = torch.rand(240, 4)
    truth, groups = torch.sin(3 * subjects[:, 0]), torch.arange(40).repeat(6)
    x = subjects[groups] + 0.003 * torch.randn(240, 4)
    y = (truth + 0.3 * torch.randn(240))[groups] + 0.02 * torch.randn(240)
    encoder = hd.tune(x, y, groups=[f"subject {i}" for i in groups], seed=0)
    assert error(encoder, x, y, subjects[40:], truth[40:]) < 0.15  # Half a subject's effect.


def small(x, y, **options):
    return hd.tune(x, y, **{"dim": 256, "seed": 0, **options})


def test_the_form_and_the_order_of_the_data_do_not_matter():
    x = torch.randint(100, (20, 2))
    y, w = (x[:, 0] % 7).float(), torch.arange(20) % 3
    expected = small(x, y)(x)
    for data in (x.tolist(), y.numpy()), (x.half(), y.double()[:, None]), (x.flip(0), y.flip(0)):
        same(small(*data)(x), expected, 1e-3)
    with torch.inference_mode(), torch.autocast("cpu"), torch.device("meta"):
        encoder = small(x, y)
    same(encoder(x), expected)
    assert not torch.equal(small(x, y, seed=1)(x), expected)
    copies = small(x.repeat_interleave(w, 0), y.repeat_interleave(w))
    same(small(x, y, sample_weight=w)(x), copies(x), 1e-3)


@pytest.mark.parametrize("y", [[1.5], [2], [True, True], [0.0, 0.0, 0.0], [0, 1, 1]])
def test_one_row_and_constants_give_finite_results(y):
    encoder = small(torch.ones(len(y), 2), y, dim=len(y))
    assert encoder.dim == len(y) and encoder([[1, 2], [5, 1]]).isfinite().all()


def test_integers_that_look_like_quantities_are_warned_of():
    x = torch.rand(36)
    with pytest.warns(UserWarning, match="pass it as floats") as caught:
        small(x, (1000 * x).long())
    assert caught[0].filename == __file__
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        small(x, torch.arange(36) % 12)


@pytest.mark.parametrize(
    "message, change",
    [
        ("x holds NaN", {"x": [1, 2, np.nan]}),
        ("x must", {"x": torch.ones(3, 1, 1)}),
        ("x must", {"x": [], "y": []}),
        ("y holds NaN", {"y": [1, 2, np.inf]}),
        ("y must", {"y": [1.0, 2.0]}),
        ("integer y are classes", {"y": [[1, 2]] * 3}),
        ("sample_weight", {"sample_weight": [1, -1, 1]}),
        ("sample_weight", {"sample_weight": [0, 0, 0]}),
        ("groups must be", {"groups": [1, 2]}),
        ("groups holds a missing", {"groups": ["a", None, "b"]}),
        ("two groups", {"groups": [4, 4, 4]}),
        ("dim", {"dim": 0}),
    ],
)
def test_bad_arguments_are_named(message, change):
    with pytest.raises(ValueError, match=message):
        hd.tune(**{"x": [1, 2, 3], "y": [1.0, 2.0, 4.0], **change})


def test_a_state_loads_into_a_model_that_was_tuned_otherwise():
    x, y = table(40)
    model = hd.RidgeRegressor(hd.tune(x, y, seed=0)).fit(x, y)
    state = safetensors.torch.load(safetensors.torch.save(model.state_dict()))
    fresh = hd.RidgeRegressor(hd.tune(torch.zeros(1, 4), [0.0], bipolar=True))
    before = fresh.encoder(x)
    with pytest.raises(RuntimeError, match="NaN"):
        fresh.load_state_dict(state | {"bias": state["bias"] * torch.nan})
    assert torch.equal(fresh.encoder(x), before)
    fresh.load_state_dict(state)
    assert torch.equal(fresh(x), model(x))
    # Eager code may score many rows in one fused pass, which sums in another order.
    torch.testing.assert_close(torch.jit.script(fresh)(x), model(x))
    with pytest.raises(RuntimeError, match="width=1"):
        hd.RidgeRegressor(hd.tune([0], [0.0])).load_state_dict(state)


def test_derivatives_are_in_the_units_of_x():
    x = 1000 * torch.rand(40, 1)
    model = hd.RidgeRegressor(hd.tune(x, (x / 500).sin(), seed=0), 1e-6).fit(x, (x / 500).sin())
    at = torch.tensor([[300.0], [600.0]])
    slope = hd.InverseTransform(model.encoder)(model.hypervector, at, 1)
    same(500 * slope, (at[:, 0] / 500).cos(), 0.05)


@pytest.mark.slow
def test_it_needs_no_optional_library():
    python("""
import sys
sys.modules.update(dict.fromkeys(["sklearn", "pandas", "scipy"]))
import hdtorch as hd
assert hd.tune([1, 2, 3], [0, 1, 1], groups=[0, 1, 2], dim=64).dim == 64
""")
