"""Lines that go on beyond the data, and classes with few rows."""

import numpy as np
import pytest
import torch
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import roc_auc_score

from hdtorch.auto.observations import Field, Observations
from hdtorch.auto.tuning import trend
from hdtorch.sklearn import HDClassifier, HDRegressor, load
from tests.checks import exported, slow_except


@pytest.mark.parametrize("rows", slow_except([200], [200, 3500]))
def test_a_line_goes_on_beside_a_curve_and_gaps(rows, tmp_path):
    rng = np.random.default_rng(0)
    x = np.column_stack([rng.pareto(3, rows), rng.uniform(-2, 2, rows)])
    y = 7 - 4 * x[:, 0] + np.cos(2 * x[:, 1]) + 0.1 * rng.normal(size=rows)
    x[x[:, 0].argsort()[rows // 2], 0] = np.nan
    model, far = HDRegressor(1000, 0).fit(x, y), [[3 * np.nanmax(x[:, 0]), 0], [0.5, 0]]
    np.testing.assert_allclose(model.predict(far), 8 - 4 * np.array(far)[:, 0], 0.05)
    assert model.module_[1].encoder.dim == 1000
    model.save(tmp_path / "model")
    rows = model.to_tensor(far)
    for network in torch.jit.script(model.module_), load(tmp_path / "model").module_:
        torch.testing.assert_close(network(rows), model.module_(rows))
    torch.testing.assert_close(exported(model.module_, rows).module()(rows), model.module_(rows))


@pytest.mark.parametrize(
    "effect, is_line",
    [(lambda x: x, True), (torch.log, False), (torch.square, False), (torch.zeros_like, False)],
)
@pytest.mark.parametrize("has_sentinel", [False, True])
def test_only_lines_count_as_trends(effect, is_line, has_sentinel):
    x, ones = torch.randn(400, 2).double().exp(), torch.ones(400).double()
    y = effect(x[:, 1]) + 0.2 * torch.randn(400)
    x[0, 1] += 9999 * has_sentinel
    data = Observations(x, y, ones, ones, torch.arange(400), [Field(0), Field(1)])
    assert list(trend.find(data)) == [1] * (is_line and not has_sentinel)


@pytest.mark.parametrize("labels", slow_except([(0, 1)], [(0, 1), (1, 0), (1, 0, 2)]), ids=str)
def test_rare_classes_are_ranked_and_keep_their_odds(labels):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(9000, 12))
    is_rare = x[:, :4].sum(1) / 1.5 + rng.logistic(size=9000) > 5
    y = np.take(labels, is_rare * rng.integers(1, len(labels), 9000))
    model = HDClassifier(random_state=0).fit(x[:1200], y[:1200])
    chances = 1 - model.predict_proba(x[1200:])[:, labels[0]]
    peer = LogisticRegression().fit(x[:1200], is_rare[:1200]).decision_function(x[1200:])
    # The peer has the true form of the model.
    assert roc_auc_score(is_rare[1200:], chances) > roc_auc_score(is_rare[1200:], peer) - 0.07
    assert chances.mean() == pytest.approx(is_rare[:1200].mean(), rel=0.35)
    assert (model.predict(x) == labels[0]).mean() > 0.98
