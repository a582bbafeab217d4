"""`KernelHead`. tests/zoo.py puts it under the contract tests too."""

import copy
import pickle

import pytest
import safetensors.torch
import torch
import torch.distributed as dist
from sklearn.datasets import load_digits
from torch import nn
from torch.nn.functional import cross_entropy, one_hot
from torch.utils.data import DataLoader, TensorDataset

import hdtorch as hd
from hdtorch.auto.head import rows, sample
from tests.checks import same
from tests.processes import two_ranks

both_kinds = pytest.mark.parametrize("task", ["classes", "values"])


def blobs(count, classes=4):
    y = torch.arange(count) % classes
    return 2 * torch.eye(6)[y] + torch.randn(count, 6), y


def data(task, count):
    x, y = blobs(count)
    return x, y if task == "classes" else x[:, :4].sin() + 50 + 0.2 * torch.randn(count, 4)


def new(outputs=4, dim=256, **options):
    return hd.KernelHead(6, outputs, dim, **{"seed": 0, **options})


def require_ridge(head, x, y, w=None):
    """The head must be dense ridge on these rows, at its own settings."""
    statistics, phi = head._statistics, head.encoder(x).double() / head.dim**0.5
    w = torch.ones(len(x)).double() if w is None else w.double()
    y = y - statistics.offset if y.is_floating_point() else one_hot(y, head.out_features).double()
    matrix = phi.T * w @ phi + statistics.ridge.alpha * torch.eye(head.dim)
    expected = torch.linalg.solve(matrix, phi.T * w @ y).T.float()
    same(head.weight.detach() / head._scale, expected, 1e-3)


@both_kinds
@pytest.mark.parametrize("bipolar", [False, True])
@pytest.mark.parametrize("first", [40, 300])
def test_every_update_leaves_the_fit_of_the_rows_that_remain(task, bipolar, first):
    (x, y), w = data(task, 500), torch.rand(500) + 0.5
    head, end = new(bipolar=bipolar).fit(x[:first], y[:first], w[:first]), first
    for count in (1, 7, 0, 100, 5):
        head.partial_fit(*(t[end : end + count] for t in (x, y, w)))
        end += count
        require_ridge(head, x[:end], y[:end], w[:end])
    for start, stop in (0, 3), (3, 60), (60, 62):
        head.forget(*(t[start:stop] for t in (x, y, w)))
        require_ridge(head, x[stop:end], y[stop:end], w[stop:end])


@both_kinds
@pytest.mark.parametrize("count", [5, 200])
def test_forgetting_what_was_added_restores_the_outputs(task, count, monkeypatch):
    monkeypatch.setattr(sample, "SIZE", 100)
    x, y = data(task, 300 + count)
    head = new().fit(x[:300], y[:300])
    before, kept = head(x), head._statistics.kept.rows.x
    more = x[298:], y[298:]  # Two of them are copies.
    assert not torch.allclose(head.partial_fit(*more)(x), before)
    same(head.forget(more[0] * (1 + 1e-7), more[1])(x), before, 1e-4)
    assert torch.equal(head._statistics.kept.rows.x, kept)


@pytest.mark.parametrize("count", [1, 100])
def test_rows_that_were_never_fitted_are_refused(count):
    x, y = blobs(300)
    head = new().fit(x, y)
    before = head(x)
    with pytest.raises(ValueError, match="not fitted on"):
        head.forget(5 * x[:count] + 9, y[:count])
    assert torch.equal(head(x), before)


def test_a_sliding_window_keeps_its_sample(monkeypatch):
    monkeypatch.setattr(sample, "SIZE", 30)
    x, y = data("values", 120)
    head = new(dim=32).fit(x[:60], y[:60])
    for i in range(60):
        head.partial_fit(x[60 + i, None], y[60 + i, None]).forget(x[i, None], y[i, None])
    assert 15 < len(head._statistics.kept.rows) < 45


def test_one_class_and_one_heavy_row_do_no_lasting_harm():
    x, y = blobs(200)
    head, whole = new().fit(x[y == 0], y[y == 0]), new().fit(x, y)
    assert head.encoder.length_scale[0] < 2 * whole.encoder.length_scale[0]
    before, heavy = whole(x), (x[:1] + 1, y[:1], [2e8])
    after = whole.partial_fit(*heavy).forget(*heavy)(x)
    assert (after.argmax(1) == before.argmax(1)).float().mean() > 0.97


def test_it_warns_where_its_answers_would_mislead():
    x, y = data("values", 40)
    with pytest.warns(UserWarning, match="too few distinct rows"):
        new().fit(x[:1], y[:1])
    with pytest.warns(UserWarning, match="fit to values"):
        new().fit(x, y).binarize()


def calibration_error(head, x, y):
    confidence, guesses = head.predict_distribution(x).probs.detach().max(1)
    gaps = confidence - (guesses == y).float()
    return float((10 * confidence).long().bincount(gaps).abs().sum() / len(y))


def test_classes_arrive_in_tasks_and_stay_calibrated():
    (x, y), (tests, truth), head = blobs(900, 6), blobs(6000, 6), new(2)
    for first in (0, 2, 4):
        chosen, known = y // 2 == first // 2, truth < first + 2
        head.grow(first + 2).partial_fit(x[chosen], y[chosen])
        assert calibration_error(head, tests[known], truth[known]) < 0.06
    require_ridge(head, x, y)
    head.forget(x[y == 5], y[y == 5]).grow(50)
    assert calibration_error(head, tests[truth < 5], truth[truth < 5]) < 0.06
    assert head(tests).softmax(1)[:, 5:].sum(1).max() < 0.01 and head.weight.shape == (50, 256)


@pytest.mark.parametrize("bipolar", [False, True])
def test_digits_with_two_unseen(bipolar):
    x, y = map(torch.tensor, load_digits(return_X_y=True))
    train, known = torch.arange(len(x)) % 2 == 0, y < 8
    head = hd.KernelHead(64, 8, 2048, bipolar=bipolar).fit(x[train & known], y[train & known])
    for model, least in (head, 0.97), (head.binarize(), 0.96):
        assert (model(x[~train & known]).argmax(1) == y[~train & known]).float().mean() > least
        unseen, seen = model.novelty(x[~known]), model.novelty(x[~train & known])
        assert (unseen[:, None] > seen).float().mean() > 0.9
        assert model.novelty(x[:50] + 1000).median() > seen.quantile(0.95)


@pytest.mark.parametrize("count", [100, 1500])
def test_intervals_cover_and_widen_away_from_the_data(count):
    x = torch.rand(count + 4000, 1, dtype=torch.float64)
    y = 1e3 * (torch.sin(9 * x) + 0.1 * torch.randn_like(x))
    head = hd.KernelHead(1, 1, 512).fit(1.7e9 + x[:count], y[:count, 0])
    p = head.predict_distribution(1.7e9 + x[count:])
    assert (
        abs(((y[count:] - p.mean).abs() < 1.645 * p.stddev).float().mean() - 0.9) < 0.6 / count**0.5
    )
    assert abs(p.stddev.mean() / 100 - 1) < 0.2
    assert head.predict_distribution([[1.7e9 + 3]]).stddev > 3 * p.stddev.mean()
    assert head.novelty([[1.7e9 + 3]]) > head.novelty(1.7e9 + x).max()


def test_it_trains_from_scratch_and_goes_on_after_a_fit():
    (x, y), (tests, truth) = blobs(400), blobs(2000)
    for head, rate in (new(), 0.1), (new().fit(x, y), 1e-3):
        optimiser = torch.optim.Adam(head.parameters(), rate)
        before = cross_entropy(head(x), y)
        for _ in range(20):
            optimiser.zero_grad()
            cross_entropy(head(x), y).backward()
            optimiser.step()
        assert cross_entropy(head(x), y) < before
        assert (head(tests).argmax(1) == truth).float().mean() > 0.75  # At best 0.82.
    assert head.fit(x, y).weight is optimiser.param_groups[0]["params"][0]


def test_a_loader_through_a_backbone_equals_one_fit(monkeypatch):
    x, y = blobs(300)
    backbone = nn.Sequential(nn.Linear(6, 6), nn.BatchNorm1d(6), nn.Dropout())
    loader, features = DataLoader(TensorDataset(x, y), 32), copy.deepcopy(backbone).eval()(x)
    same(new().fit_batches(loader, backbone=backbone)(x), new().fit(features, y)(x), 1e-3)
    new().fit_batches(loader, backbone=backbone.forward)
    assert backbone[2].training and backbone[1].num_batches_tracked == 0
    monkeypatch.setattr(rows, "_CHUNK", 64)
    require_ridge(new().fit_batches(loader), x, y)


@both_kinds
def test_saved_statistics_let_a_loaded_head_go_on(task):
    x, y = data(task, 120)
    head = new(save_statistics=True).fit(x[:100], y[:100]).forget(x[:1], y[:1])
    state, fresh = safetensors.torch.load(safetensors.torch.save(head.state_dict())), new(seed=5)
    assert not (state["_statistics.x"] == x[0]).all(1).any()
    fresh.load_state_dict(state)
    for other in (fresh, pickle.loads(pickle.dumps(head)), copy.deepcopy(head), head):
        other.forget(x[1:3], y[1:3]).partial_fit(x[100:], y[100:])
        require_ridge(other, x[3:], y[3:])
        same(other(x), fresh(x), 1e-4)
    with pytest.raises(RuntimeError, match="statistics are damaged"):
        new().load_state_dict(state | {"_statistics.yx": state["_statistics.yx"][1:]})


def test_a_head_without_statistics_is_small_and_says_why_it_cannot_go_on():
    x, y = blobs(50)
    head, loaded, overwritten = new().fit(x, y), new().fit(x, y), new().fit(x, y)
    loaded.load_state_dict(head.state_dict())
    saved = pickle.dumps(head)
    assert len(saved) < 60_000
    for own, other in zip(overwritten.buffers(), new(seed=1).fit(x, y).buffers()):
        own.copy_(other)
    for other in (loaded, pickle.loads(saved), overwritten, head.drop_statistics()):
        for method in (other.partial_fit, other.forget):
            with pytest.raises(RuntimeError, match="save_statistics=True"):
                method(x, y)
    with pytest.warns(UserWarning, match="less accurate"):
        loaded.binarize()


@pytest.mark.parametrize(
    "message, change",
    [
        ("x holds NaN", {"x": torch.full((3, 6), torch.nan)}),
        ("6", {"x": torch.ones(3, 5)}),
        ("grow", {"y": [0, 1, 4]}),
        ("from 0 to 3", {"y": [0, 1, -1]}),
        ("Pass integers", {"y": [0.0, 1.0, 2.0]}),
        ("as it has so far", {"y": torch.ones(3, 4)}),
        ("y must", {"y": [0, 1]}),
        ("sample_weight", {"sample_weight": [1, -1, 1]}),
    ],
)
def test_a_failed_update_names_its_cause_and_changes_nothing(message, change):
    x, y = blobs(40)
    head = new().fit(x, y)
    before, statistics = head(x), head._statistics
    with pytest.raises(ValueError, match=message):
        head.partial_fit(**{"x": x[:3], "y": y[:3]} | change)
    assert torch.equal(head(x), before) and head._statistics is statistics


@pytest.mark.parametrize("y", [[1], [0, 1, 1], [True, True], [[2.0, 3.0]], [[0.0, 0.0]] * 3])
def test_one_row_and_constants_give_finite_results(y):
    x = torch.ones(len(y), 6)
    with pytest.warns(UserWarning, match="first partial_fit"):
        head = new(2).partial_fit(x, y)
    assert head.predict_distribution(x).sample().isfinite().all()
    assert head.forget(x, y).novelty(x).isfinite().all()
    assert head.partial_fit(x, y)(x).isfinite().all()


def test_labels_that_look_like_quantities_are_warned_of():
    x = torch.randn(200, 6)
    with pytest.warns(UserWarning, match="pass it as floats"):
        new(200).fit(x, (3 * x[:, 0].exp()).long().clamp(max=199))


def worker(rank):
    torch.manual_seed(0)
    x, y = blobs(200)
    for cut in (80, 0):
        own = (x[:cut], y[:cut]) if rank else (x[cut:], y[cut:])
        head = new().fit_batches([own], process_group=dist.group.WORLD)
        require_ridge(head, x, y)
        dist.all_gather(both := [torch.empty(4, 256) for _ in range(2)], head.weight.detach())
        assert torch.equal(*both)
    with pytest.raises(ValueError, match="one seed"):
        new(seed=rank).fit_batches([own], process_group=dist.group.WORLD)
    with pytest.raises(ValueError, match="from 0 to 3"):
        new().fit_batches([(x, y + 9 * rank)], process_group=dist.group.WORLD)


def test_two_processes_get_one_fit(tmp_path):
    two_ranks(tmp_path, worker)
