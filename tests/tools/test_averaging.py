"""A mean of copies of one model is that model, and a mean of two models says that it is none."""

import copy

import numpy as np
import pytest
import torch
from torch import nn
from torch.optim import swa_utils

import hdtorch as hd
from hdtorch.sklearn import load
from tests.checks import exported, same, slow_except
from tests.stored import estimators
from tests.stored.test_release import STORED
from tests.tools.support import EVERY, ONE_BIT, answers_as, each, ready, rows, tensors

NO_MODEL = "is no model"


def averaged(module, steps=4, **rule):
    average = swa_utils.AveragedModel(module, use_buffers=True, **rule)
    for _ in range(steps):
        average.update_parameters(module)
    return average.module


def loaded(name, state):
    fresh = EVERY[name].make(7).eval()
    fresh.load_state_dict(state)
    return fresh


@each(EVERY)
@pytest.mark.parametrize(
    "rule",
    [
        {"avg_fn": swa_utils.get_ema_avg_fn(0.999)},
        {"multi_avg_fn": swa_utils.get_ema_multi_avg_fn(0.9)},
        {},
    ],
    ids=["ema", "foreach_ema", "swa"],
)
def test_an_averaged_model_answers_and_its_state_loads(name, rule):
    answers_as(loaded(name, averaged(ready(name), **rule).state_dict()), name)
    answers_as(averaged(ready(name), **rule), name)


@each(EVERY)
def test_a_moving_average_in_place_over_the_state_dict(name):
    model = ready(name)
    average = copy.deepcopy(model)
    for _ in range(4):
        for mean, new in zip(average.state_dict().values(), model.state_dict().values()):
            if mean.is_floating_point():
                mean.mul_(0.9).add_(new, alpha=0.1)
            else:
                mean.copy_(0.9 * mean + 0.1 * new)
    for module in (average, model, loaded(name, average.state_dict())):
        answers_as(module, name)
    if hasattr(model, "noise_"):
        same(*(m.predict_distribution(rows(name)).stddev for m in (average, ready(name))))


@each(EVERY)
@pytest.mark.parametrize(
    "mean",
    [lambda v: (v + v) / 2, lambda v: 0.999 * v + 0.001 * v, lambda v: v + (v - v) / 3],
    ids=["halves", "ema", "swa"],
)
def test_a_mean_of_state_dicts_loads(name, mean):
    model = ready(name)
    state = {key: mean(value) for key, value in model.state_dict().items()}
    model.load_state_dict(state)
    answers_as(model, name)
    if name in ONE_BIT:
        with pytest.raises(RuntimeError, match="Average only the floating-point tensors"):
            loaded(name, state)
    else:
        answers_as(loaded(name, state), name)


@pytest.mark.parametrize("name", ["structured_head", "record_head", "real_head", "ngram"])
def test_a_state_that_was_cast_to_bfloat16_keeps_its_seeds(name):
    state = ready(name).state_dict()
    cast = {k: v.bfloat16() if v.is_floating_point() else v for k, v in state.items()}
    answers_as(loaded(name, cast), name, tolerance=0.02)


@each([name for name in EVERY if name != "own_ridge"])
@pytest.mark.parametrize("integers", [True, False])
def test_a_mean_of_two_seeds_is_refused(name, integers):
    first, second = (ready(name, seed).state_dict() for seed in (0, 1))
    state = {
        key: (value + second[key]) / 2 if integers or value.is_floating_point() else value
        for key, value in first.items()
    }
    with pytest.raises(RuntimeError, match=NO_MODEL):
        loaded(name, state)


@pytest.mark.parametrize("name", ["head", "structured_head", "record_head", "ridge", "signal"])
def test_averaging_two_seeds_in_place_is_refused_at_every_use(name):
    average = swa_utils.AveragedModel(ready(name), use_buffers=True)
    for seed in (0, 1):
        average.update_parameters(ready(name, seed))
    for use in (average, average.eval(), lambda _: loaded(name, average.module.state_dict())):
        with pytest.raises(RuntimeError, match=NO_MODEL):
            use(rows(name))


@each(EVERY)
@pytest.mark.parametrize("route", ["buffers", "data", "state_dict"])
def test_copying_tensors_in_place_copies_the_model(name, route):
    """As the first broadcast of DDP does, and as people do for a target network."""
    target, source = ready(name, 1), ready(name)
    target(rows(name))
    listed = (lambda m: m.state_dict().values()) if route == "state_dict" else tensors
    with torch.no_grad():
        for ours, theirs in zip(listed(target), listed(source), strict=True):
            (ours.data if route == "data" else ours).copy_(theirs)
    answers_as(target, name)
    answers_as(averaged(target), name)


@pytest.mark.parametrize(
    "name",
    slow_except(["one_bit_ridge"], ["structured_head", "record_head", "frozen", "one_bit_ridge"]),
)
def test_an_averaged_model_ships(name):
    x, rule = rows(name), {"avg_fn": swa_utils.get_ema_avg_fn()}
    for ship in (
        torch.jit.script,
        lambda m: torch.jit.trace(m, x),
        lambda m: exported(m, x).module(),
    ):
        same(ship(averaged(ready(name), **rule))(x), ready(name)(x), 1e-4)


@pytest.mark.parametrize("name", slow_except(["frozen"], ["structured_head", "frozen"]))
def test_a_compiled_model_follows_averaging_and_copying(name):
    torch.compiler.reset()
    model, x = ready(name, 1), rows(name)
    compiled = torch.compile(model, fullgraph=True, backend="aot_eager")
    with torch.no_grad():
        compiled(x)
        for tensor in tensors(model):
            tensor.data.copy_(0.9 * tensor + 0.1 * tensor)
        answers_as(compiled, name, 1)
        for ours, theirs in zip(tensors(model), tensors(ready(name))):
            ours.copy_(theirs)
        answers_as(compiled, name)


@pytest.mark.parametrize("name", ["regressor", "classifier", "density", "texts"])
@pytest.mark.parametrize("rule", [{"avg_fn": swa_utils.get_ema_avg_fn()}, {}], ids=["ema", "swa"])
def test_an_estimators_network_can_be_averaged(name, rule):
    folder = "format1_saved" + "_distributions" * (name in ("regressor", "density"))
    estimator = load(STORED / folder / f"{name}.safetensors")
    expected = estimators.answers(name, estimator)
    estimator.module_ = averaged(estimator.module_, **rule)
    for pair in zip(estimators.answers(name, estimator), expected, strict=True):
        np.testing.assert_allclose(*pair, 1e-4, 1e-5)


def test_weights_are_averaged_as_torchs_are():
    model = hd.Head(hd.FourierEncoder(3, 64, learnable=True, structured=True), 2)
    average = swa_utils.AveragedModel(model, use_buffers=True)
    for value in (1.0, 2.0, 6.0):
        for parameter in model.parameters():
            nn.init.constant_(parameter, value)
        average.update_parameters(model)
    assert all((parameter == 3).all() for parameter in average.parameters())


@pytest.mark.parametrize("route", ["in place", "assigned", "buffer", "state"])
def test_bits_that_someone_flips_on_purpose_stay_flipped(route):
    readout, x = ready("frozen_on_floats")[0].readout, torch.randn(3, 200)
    before, flips = readout(x), hd.packed.pack(-torch.ones(2, 200))
    if route == "in place":
        readout.words.bitwise_xor_(flips)
    elif route == "assigned":
        readout.words = readout.words ^ flips
    elif route == "buffer":
        readout.state_dict()["words"].bitwise_xor_(flips)
    else:
        readout.load_state_dict(readout.state_dict() | {"words": readout.words ^ flips})
    for module in (readout, averaged(readout), readout):
        same(module(x), -before)


@pytest.mark.parametrize("labels", [[-1, 0, 1], [0, 1, 3], [10, 20, 30], [2025, 2026, 2027]])
@pytest.mark.parametrize("is_fresh", [False, True])
def test_labels_that_someone_changes_stay_changed(labels, is_fresh):
    model, x, labels = ready("centroid"), rows("centroid"), torch.tensor(labels)
    before, state = model.predict(x), model.state_dict() | {"classes_": labels}
    model = EVERY["centroid"].make(7) if is_fresh else model
    model.load_state_dict(state)
    assert torch.equal(model.predict(x), labels[before])
    model.classes_ = model.classes_ - 1
    assert torch.equal(averaged(model).predict(x), labels[before] - 1)


def test_a_few_truncated_labels_are_recovered():
    model = ready("centroid")
    model.classes_ = torch.tensor([3, 7, 11])
    state = model.state_dict() | {"classes_": torch.tensor([3, 6, 10])}
    assert loaded("centroid", state).classes_.tolist() == [3, 7, 11]


@pytest.mark.parametrize("name", ["structured", "interval"])
def test_a_seed_that_someone_puts_in_is_followed(name):
    module = ready(name, 1)
    module.load_state_dict(ready(name).state_dict() | {"_header": module.state_dict()["_header"]})
    answers_as(module, name)


def test_a_mean_of_integers_that_overflows_keeps_the_seed():
    state = ready("structured_head").state_dict()
    mean = {
        k: (v + v + v) / 3 if v.is_floating_point() else (v + v + v) // 3 for k, v in state.items()
    }
    answers_as(loaded("structured_head", mean), "structured_head")


def test_a_slow_blend_that_is_loaded_at_every_step_adds_up():
    average, other = ready("structured_head"), ready("structured_head", 1).state_dict()
    with pytest.raises(RuntimeError, match=NO_MODEL):
        for _ in range(20):
            state = average.state_dict()
            average.load_state_dict({k: 0.999 * v + 0.001 * other[k] for k, v in state.items()})


def test_all_the_floats_of_a_state_may_be_scaled():
    state = {
        k: v / 2 if v.is_floating_point() else v for k, v in ready("head").state_dict().items()
    }
    same(2 * loaded("head", state)(rows("head")), ready("head")(rows("head")))


@pytest.mark.parametrize(
    "write", slow_except(["a mean of two seeds"], ["a copy of the state", "a mean of two seeds"])
)
def test_a_compiled_model_refuses_what_it_cannot_follow(write):
    torch.compiler.reset()
    model, name = ready("structured_fourier", 1), "structured_fourier"
    compiled = torch.compile(model, fullgraph=True, backend="aot_eager")
    for ours, theirs in zip(model.state_dict().values(), ready(name).state_dict().values()):
        ours.copy_(theirs if "copy" in write else (ours + theirs) / 2)
    with pytest.raises(RuntimeError, match=r"call train\(\) or eval"):
        compiled(rows(name))
    if "copy" in write:
        answers_as(compiled.eval(), name)


def test_averaged_statistics_are_refused_and_the_live_ones_are_spared():
    x, y = EVERY["ridge"].data()
    model = hd.RidgeRegressor(ready("product"), 0.1, save_statistics=True).fit(x, y)
    expected, state = copy.deepcopy(model).partial_fit(x, y)(x), model.state_dict()
    for value in state.values():
        value.copy_(0.5 * value + 0.5 * value)
    same(model.partial_fit(x, y)(x), expected)
    with pytest.raises(RuntimeError, match="If the state was averaged"):
        model.load_state_dict(state)
