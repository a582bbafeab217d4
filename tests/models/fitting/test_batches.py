"""`fit_batches` against `fit`, and statistics that are saved."""

import contextlib
import copy
import gc
import io
import weakref

import pytest
import safetensors.torch
import torch
from torch.utils.data import DataLoader, TensorDataset

import hdtorch as hd
from hdtorch.solvers import history
from tests.checks import VARIED, exported, over, same, slow_except
from tests.zoo import ADDITIVE, MODELS, ROWS, finite, interval, product

RIDGES = [hd.RidgeRegressor, hd.RidgeClassifier]


def loader(*tensors, size):
    return DataLoader(TensorDataset(*tensors), batch_size=size)


def problem(count, dim=64):
    """Sorted, so that early batches lack classes, and a stream's start is no fair sample."""
    x = (8 * torch.rand(count)).sort().values
    y = (x / 3 + 0.3 * torch.randn(count)).clamp(0, 2).round()
    return hd.IntervalEncoder(0, 8, 1, dim, seed=0), x, y


@over(ADDITIVE, quick=VARIED)
@pytest.mark.parametrize("size", [1, 7, 100])
def test_batches_equal_the_whole(case, size):
    data, w = case.data(), torch.arange(ROWS) % 3 / 2
    for weights in ([], [w]):
        whole = case.make(0).fit(*data, sample_weight=(weights or [None])[0])
        model = case.make(0).fit(*(t[:3] for t in data))  # Forgotten, as by `fit`.
        assert model.fit_batches(loader(*data, *weights, size=size)) is model
        for name, tensor in whole.state_dict().items():
            same(model.state_dict()[name], tensor)
        same(model.partial_fit(*data)(data[0]), whole.partial_fit(*data)(data[0]))


def test_only_models_whose_statistics_add_up_take_batches():
    lacking = {name for name, case in MODELS.items() if not hasattr(case.make(0), "fit_batches")}
    assert lacking == {"empirical", "empirical_classifier", "iterative", "iterative_classifier"}
    with pytest.raises(ValueError, match="all its rows at once"):
        hd.EmpiricalRegressor(interval(0)).fit([1.0], [1.0], process_group=object())


@pytest.mark.parametrize("kind", RIDGES)
@pytest.mark.parametrize("solver", ["auto", "dual", "primal", "cg"])
@pytest.mark.parametrize("count, size", [(50, 9), (700, 30), (700, 300)])
@pytest.mark.parametrize(
    "options", slow_except([{}], [{}, {"normalized": True, "fit_intercept": False}])
)
def test_ridge_in_every_form(kind, solver, count, size, options):
    encoder, x, y = problem(count)
    whole = kind(encoder, 0.1, solver=solver, **options).fit(x, y)
    model = kind(encoder, 0.1, solver=solver, **options).fit_batches(loader(x, y, size=size))
    same(model(x), whole(x))
    same(model.binarize()(x), whole.binarize()(x), 1e-3)


@pytest.mark.parametrize("kind", RIDGES)
@pytest.mark.parametrize("count", [50, 700])
def test_while_the_sample_holds_every_row_ridge_picks_as_fit_does(kind, count):
    encoder, x, y = problem(count)
    whole, model = kind(encoder).fit(x, y), kind(encoder).fit_batches(loader(x, y, size=20))
    assert model.alpha_ == pytest.approx(whole.alpha_)
    for name, tensor in whole.state_dict().items():  # With the noise, or the scale of the logits.
        same(model.state_dict()[name], tensor)


def test_a_small_sample_of_a_sorted_stream_picks_nearly_as_well(monkeypatch):
    monkeypatch.setattr(history, "_MOST_ROWS", 1024)
    encoder, x, _ = problem(12_000, 256)
    y = x.sin() + x / 4 * torch.randn(len(x))
    whole = hd.RidgeRegressor(encoder).fit(x, y)
    model = hd.RidgeRegressor(encoder).fit_batches(zip(x.split(200), y.split(200)))
    at_pick = hd.RidgeRegressor(encoder, model.alpha_).fit(x, y)
    errors = [(m.loo_predictions - y).square().mean() for m in (at_pick, whole)]
    assert errors[0] < 1.005 * errors[1]
    widths = [m.predict_distribution([1.0]).stddev for m in (model, whole)]
    assert abs(widths[0] / widths[1] - 1) < 0.1


def test_equations_and_several_outputs():
    encoder = hd.IntervalEncoder(0, 8, 3, 64, bipolar=False)
    flat = hd.DifferentialEquation(torch.linspace(0, 8, 20), {1: 1.0}, weight=30)
    for count in (30, 200):
        x, y = 8 * torch.rand(count), torch.randn(count, 2)
        batches = [([], []), *zip(x.split(11), y.split(11))]
        model = hd.RidgeRegressor(encoder, 0.1).fit_batches(batches, [flat])
        same(model(x), hd.RidgeRegressor(encoder, 0.1).fit(x, y, [flat])(x))
    with pytest.raises(ValueError, match="same outputs"):
        model.fit_batches([(x, y), (x, y[:, 0])])


def live_bytes():
    gc.collect()
    storages = {}
    for t in (t for t in gc.get_objects() if type(t) is torch.Tensor):
        with contextlib.suppress(RuntimeError):  # Other tests leave tensors that have no memory.
            storages[t.untyped_storage().data_ptr()] = t.untyped_storage().nbytes()
    return sum(storages.values())


@pytest.mark.parametrize(
    "name", slow_except(["ridge"], ["density", "generative", "ridge", "own_ridge", "centroid"])
)
def test_memory_does_not_grow_with_the_rows(name, monkeypatch):
    monkeypatch.setattr(history, "_MOST_ROWS", 1024)
    case, sizes, seen = MODELS[name], [], []

    def batches():
        for i in range(61):
            if i in (20, 60):
                sizes.append(live_bytes())
            batch = [t.repeat_interleave(5, 0) for t in case.data()]
            seen.append(weakref.ref(batch[0]))
            yield batch

    case.make(0).fit_batches(batches())
    assert sizes[1] - sizes[0] < 1000 and not any(x() is not None for x in seen)


@over(ADDITIVE)
def test_a_loader_may_reuse_its_buffers(case):
    data = case.data()

    def batches():
        buffers = [t[:8].clone() for t in data]
        for some in zip(*(t.split(8) for t in data)):
            yield [buffer.copy_(t) for buffer, t in zip(buffers, some)]

    same(case.after(case.make(0).fit_batches(batches()))(data[0]), case.ready()(data[0]))


def test_a_dataset_of_whole_batches_needs_no_loader():
    encoder, x, y = problem(60)
    model = hd.RidgeRegressor(encoder, 0.1).fit_batches(TensorDataset(x.view(6, 10), y.view(6, 10)))
    same(model(x), hd.RidgeRegressor(encoder, 0.1).fit(x, y)(x))


def test_texts_from_a_loader():
    texts, labels = ["the cat sat", "der Hund lief", "a dog", "die Katze"], [0, 1, 0, 1]
    encoder = hd.NGramEncoder(128, 3, 256)
    model = hd.RidgeClassifier(encoder, 1.0).fit_batches(DataLoader(list(zip(texts, labels)), 3))
    same(model(texts), hd.RidgeClassifier(encoder, 1.0).fit(texts, labels)(texts))
    encoder = hd.FiniteSetEncoder(encoder, texts, offset=0.1)
    for rows in (texts[:3], [(text, 1.0) for text in texts[:3]]):
        density = hd.Density(encoder).fit_batches(DataLoader(rows, 2))
        same(density(texts), hd.Density(encoder).fit(texts[:3])(texts))


def test_a_density_takes_bare_batches_and_warns_of_labels():
    (x,), expected = MODELS["joint_density"].data(), MODELS["joint_density"].ready()
    ones = torch.ones(ROWS)
    for batches in (x.split(2), [t.tolist() for t in x.split(2)], [x.numpy()], [(x, x, ones)]):
        same(hd.Density(product(0)).fit_batches(batches)(x), expected(x))
    with pytest.warns(UserWarning, match="count as weights"):
        hd.Density(product(0)).fit_batches([(x, ones.long())])


@over(ADDITIVE)
def test_a_bad_batch_leaves_the_model_as_it_was(case):
    (x, *y), model = case.data(), case.make(0).fit(*case.data())
    before = copy.deepcopy(model)
    for batches, error, message in [
        ([(x, *y), (x * torch.nan, *y)], ValueError, "x holds NaN"),
        ([], ValueError, "at least one row"),
        ([(x, *y, torch.zeros(ROWS))], ValueError, "zero for every row"),
        ([(x,) * 4], ValueError, "each batch must be"),
        (x, TypeError, "iterable of batches"),
    ]:
        with pytest.raises(error, match=message):
            model.fit_batches(batches)
    assert torch.equal(model.partial_fit(x, *y)(x), before.partial_fit(x, *y)(x))


def test_classes_may_come_late_or_be_declared():
    encoder, x, y = problem(300)
    model = hd.RidgeClassifier(encoder, 0.1)
    for label in (2, 0, 1):
        model.partial_fit(x[y == label], y[y == label])
    same(model(x), hd.RidgeClassifier(encoder, 0.1).fit(x, y)(x))
    assert model.fit_batches([(x, y)], classes=[5]).classes_.tolist() == [0, 1, 2, 5]


@over({name: case for name, case in ADDITIVE.items() if name != "one_bit_ridge"})
def test_a_loaded_model_goes_on(case):
    data, model, fresh = case.data(), case.make(0), case.make(7)
    model.save_statistics = True
    fresh.load_state_dict(model.fit(*(t[:10] for t in data)).state_dict())
    same(fresh.partial_fit(*(t[10:] for t in data))(data[0]), case.ready()(data[0]))


@pytest.mark.parametrize("kind", RIDGES)
@pytest.mark.parametrize("count", [40, 300])
@pytest.mark.parametrize("alpha", slow_except([None], [0.1, None]))
def test_ridge_saves_its_statistics_only_if_asked(kind, count, alpha):
    encoder, x, y = problem(count)
    model = kind(encoder, alpha, save_statistics=True).fit_batches(loader(x[::2], y[::2], size=9))
    network, expected = torch.nn.Sequential(model), kind(encoder, model.alpha_).fit(x, y)(x)
    torch.save(network.state_dict(), file := io.BytesIO())
    for state in (
        torch.load(io.BytesIO(file.getvalue()), weights_only=True),
        safetensors.torch.load(safetensors.torch.save(network.state_dict())),
    ):
        (fresh := torch.nn.Sequential(kind(encoder, alpha))).load_state_dict(state)
        fresh[0].partial_fit(x[1::4], y[1::4]).partial_fit(x[3::4], y[3::4])
        same(fresh(x), expected)
    for shipped in (torch.jit.script(model), exported(model, x).module()):
        same(shipped(x), model(x))
    model.save_statistics = False
    fresh.load_state_dict(network.state_dict())
    for spent in (fresh[0], model.drop_statistics()):
        with pytest.raises(RuntimeError, match="save_statistics=True"):
            spent.partial_fit(x, y)


@pytest.mark.parametrize("count", [20, 300])
def test_damaged_statistics_are_refused(count):
    x = torch.randint(8, (count, 3))
    model = hd.RidgeRegressor(finite(0), 0.1, save_statistics=True).fit(x, x[:, 0])
    state = model.state_dict()
    for key in (key for key in state if key.startswith("_statistics.")):
        changes = [{k: v for k, v in state.items() if k != key}]
        if state[key].is_floating_point():
            changes.append({**state, key: state[key] * torch.nan})
        if state[key].numel() > 1:
            changes.append({**state, key: state[key][..., :-1]})
        for changed in changes:
            with pytest.raises(RuntimeError, match="statistics are damaged"):
                model.load_state_dict(changed)
    (other := hd.RidgeRegressor(finite(0), 0.1, fit_intercept=False)).load_state_dict(state)
    with pytest.raises(ValueError, match="fit_intercept must stay"):
        other.partial_fit(x, x[:, 0])
