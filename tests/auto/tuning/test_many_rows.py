"""The estimators on tables that are too long for an exact solve."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.special import expit, softmax

from hdtorch.auto.observations import Observations
from hdtorch.auto.tuning import calibration, details, dims, encoding, holdout, solving
from hdtorch.auto.tuning.kernels import Gaussian
from hdtorch.sklearn import HDClassifier, HDRegressor
from tests.checks import exported, reloaded, slow_except

ROWS = 4000


@pytest.fixture(autouse=True)
def iterative(monkeypatch):
    monkeypatch.setattr(solving, "dual", None)


def jagged(rows, seed):
    """A smooth part, and an effect of its own for each of 60 values of a number."""
    rng = np.random.default_rng(seed)
    x = pd.DataFrame(rng.random((rows, 4)), columns=list("abcd"))
    x["code"] = rng.integers(60, size=rows) * 7.5
    effects = np.random.default_rng(0).normal(size=60)
    return x, np.sin(4 * x.a) + x.b * x.c + effects[(x.code / 7.5).astype(int)], rng


@pytest.mark.parametrize("tried", [ROWS, ROWS - 500])
@pytest.mark.slow
def test_a_regression_finds_fine_effects_and_covers(monkeypatch, tried):
    monkeypatch.setattr(solving, "_MOST_TRIED", tried)
    (x, mean, rng), (new, truth, _) = jagged(ROWS, 1), jagged(2000, 2)
    model = HDRegressor(random_state=0).fit(x, 1e9 + mean + 0.3 * rng.normal(size=ROWS))
    assert np.std(model.predict(new) - 1e9 - truth) < 0.1
    (low, high), y = model.predict_interval(new, 0.9), 1e9 + truth + 0.3 * rng.normal(size=2000)
    assert 0.86 < np.mean((y > low) & (y < high)) < 0.94
    rows = model.to_tensor(new)
    for module in reloaded(torch.jit.script(model.module_)), exported(model.module_, rows).module():
        np.testing.assert_allclose(module(rows) - 1e9, model.predict(new) - 1e9, atol=1e-4)


def test_weights_count():
    rng = np.random.default_rng(0)
    x, y = rng.random((ROWS, 2)), rng.random(ROWS) < 0.5
    model = HDClassifier(random_state=0).fit(x, y, sample_weight=np.where(y, 4, 1))
    assert abs(model.predict_proba(x)[:, 1].mean() - 0.8) < 0.03


@pytest.mark.slow
def test_two_classes_get_their_probabilities_and_a_1_bit_copy():
    (x, mean, rng), (new, truth, _) = jagged(2 * ROWS, 1), jagged(2000, 2)
    model = HDClassifier(random_state=0).fit(x, rng.random(len(x)) < expit(2 * mean))
    assert np.abs(model.predict_proba(new)[:, 1] - expit(2 * truth)).mean() < 0.05
    assert np.mean(model.binarize(x).predict(new) == model.predict(new)) > 0.93


@pytest.mark.parametrize("classes", slow_except([3], [3, 12]))
def test_more_classes_get_their_probabilities(classes):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(ROWS + 1000, 2))
    angles = 2 * np.pi * np.arange(classes) / classes
    p = softmax(2 * x @ np.stack([np.cos(angles), np.sin(angles)]), 1)
    y = (rng.random((len(x), 1)) > p.cumsum(1)).sum(1)
    found = HDClassifier(random_state=0).fit(x[:ROWS], y[:ROWS]).predict_proba(x[ROWS:])
    assert np.abs(found - p[ROWS:]).sum(1).mean() < 0.04 * classes**0.5 + 0.01


@pytest.mark.slow
def test_targets_with_nothing_to_learn(monkeypatch):
    x = np.random.default_rng(0).random((ROWS, 2))
    np.testing.assert_allclose(HDRegressor().fit(x, np.full(ROWS, 3.0)).predict(x[:5]), 3)
    assert (HDClassifier().fit(x, ["a"] * ROWS).predict_proba(x[:5]) == 1).all()
    monkeypatch.undo()  # So few rare rows are solved for exactly.
    rare = HDClassifier(random_state=0).fit(x, np.arange(ROWS) == 0).predict_proba(x)
    assert rare[:, 1].mean() < 0.005


def test_the_search_finds_a_pair_of_columns_and_nothing_in_noise():
    x, noise = torch.randn(5000, 5).double(), torch.randn(5000, 1).double()
    x[:, 3] = torch.randint(9, (5000,))
    columns, w = [details.CandidateColumn(j, j == 3) for j in range(5)], torch.ones(5000).double()
    effect = x[:, 1].sign() * torch.tensor([1.0, -1, 0] * 3)[x[:, 3].long()]
    assert details.find(x, columns, noise, w, 0) == []
    assert details.find(x, columns, noise + effect[:, None], w, 0)[0].columns.tolist() == [1, 3]


def test_folds_part_repeats_and_keep_copies_together():
    repeats, x = torch.tensor([1.0] * 50 + [400.0]).double(), torch.zeros(51, 1)
    data = Observations(x, x[:, 0], 3 * repeats, repeats, torch.arange(51), [])
    folds = torch.stack(holdout.folds(data, 4, torch.Generator().manual_seed(0)))
    torch.testing.assert_close(folds.sum(0), torch.ones(51).double())
    assert set(folds[:, :50].flatten().tolist()) == {0, 1}
    assert ((folds[:, 50] - 0.25).abs() < 0.1).all()


@pytest.mark.parametrize("best", [0.02, 1.3, 40])
def test_the_search_for_alpha_finds_a_parabolas_lowest_point(best):
    found, tried = holdout.search(lambda alpha: (1 + np.log(alpha / best) ** 2, alpha), 1.0)
    assert found == pytest.approx(best) and 1 / 3**0.5 <= tried / best <= 3**0.5


@pytest.mark.parametrize("rows, most_bytes", [(40_000, 6e8), (100_000, 3e8), (10**6, 2.1e9)])
def test_a_crowded_term_keeps_to_the_memory_budget(rows, most_bytes):
    term = Gaussian.of(torch.arange(1), variance=1.0)
    term.demand = 1e6
    dims.allot([term], rows, None)
    dims.trim([term], rows, 1)
    assert most_bytes / 2 < 4 * rows * term.dim <= most_bytes


@pytest.mark.parametrize("count, expected", [(3100, 3), (8000, 2), (30_000, 1)])
def test_folds_are_added_until_they_show_the_noise(count, expected):
    ones = torch.ones(count).double()
    data = Observations(ones[:, None], ones, ones, ones, torch.arange(count), [])
    folds = torch.stack(holdout.validation_folds(data, torch.Generator().manual_seed(0)))
    assert len(folds) == expected and folds.sum(0).max() == 1 and folds.sum() > 2200


def test_classes_that_are_nearly_separate_get_sharp_probabilities_from_fewer_rows():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(3000, 2))
    p = expit(12 * (x[:, 0] + x[:, 1]))
    model = HDClassifier(random_state=0).fit(x[:1500], rng.random(1500) < p[:1500])
    assert np.abs(model.predict_proba(x[1500:])[:, 1] - p[1500:]).mean() < 0.02


def test_bytes_give_the_fit_of_floats(monkeypatch):
    x, _, rng = jagged(dims.MOST_EXACT + 1, 1)
    y = np.sin(4 * x.a) + x.b * x.c + 0.1 * rng.normal(size=len(x))
    rounded = HDRegressor(random_state=0).fit(x, y).predict(x)
    monkeypatch.setattr(encoding, "backends", SimpleNamespace(cpu_library=None))
    assert np.std(HDRegressor(random_state=0).fit(x, y).predict(x) - rounded) < 5e-3


def test_scores_that_the_unseen_rows_contradict_still_rank():
    y, ones = torch.arange(100).double() % 2, torch.ones(100).double()
    data = Observations(y[:, None], y, ones, ones, torch.arange(100), [])
    wrong = (1 - 2 * y[:, None]) * torch.rand(100, 1)
    assert 0 < sum(calibration.blend([wrong, wrong**3], data)) < 0.1
