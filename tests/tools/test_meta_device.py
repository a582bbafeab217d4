"""Building on the meta device, and loading part of a state."""

import copy

import pytest
import torch
from torch import nn

import hdtorch as hd
from tests.checks import same
from tests.tools.support import EVERY, WITH_OWN_TENSORS, answers_as, each, ready, rows, tensors
from tests.zoo import DIM, ENCODERS, Own, structured

# The zoo builds these from tensors, which have no values on the meta device.
FROM_TENSORS = ("finite_set", "finite_density")


def on_meta(name, seed):
    with torch.device("meta"):
        module = EVERY[name].make(seed).eval()
    assert all(tensor.is_meta for tensor in tensors(module)) and repr(module)
    return module


def emptied(module):
    """New memory may hold anything, and often holds what a freed twin did."""
    module.to_empty(device="cpu")
    for parameter in module.parameters():
        nn.init.constant_(parameter, torch.nan)
    return module


@each(EVERY)
@pytest.mark.parametrize("route", ["to_empty", "assign", "copy"])
def test_a_module_built_on_meta_takes_a_state(name, route):
    module = on_meta(name, 7)
    if route != "assign":
        module = emptied(copy.deepcopy(module) if route == "copy" else module)
    module.load_state_dict(ready(name).state_dict(), assign=route == "assign")
    assert all(tensor.is_cpu for tensor in tensors(module))
    answers_as(module, name)
    answers_as(torch.jit.script(module) if name == "record_head" else module.double().float(), name)


@each([n for n in EVERY if n not in (*FROM_TENSORS, *WITH_OWN_TENSORS, "memory")])
def test_reset_parameters_makes_a_module_built_on_meta_ready(name):
    module, case = emptied(on_meta(name, 0)), EVERY[name]
    for part in module.modules():
        getattr(part, "reset_parameters", lambda: None)()
    for part in module.modules():
        if isinstance(part, hd.SignalEncoder | hd.ImageEncoder):
            part.fit(rows(name))
    if case.target:
        answers_as(case.after(module.fit(*case.data())), name)
    elif any(isinstance(part, hd.Readout) for part in module.modules()):  # Its weights are random.
        assert 0 < module(rows(name)).std() < 10
    else:
        answers_as(module, name)


def test_parameters_that_come_one_by_one_are_initialised_unless_flagged():
    """As Transformers 4 loads them."""
    readout, bias = hd.Readout(DIM, 2), torch.ones(2)
    for name, parameter in list(readout.named_parameters()):
        setattr(readout, name, nn.Parameter(parameter.to("meta")))
    for name, value in {"weight": torch.full((2, DIM), torch.nan), "bias": bias}.items():
        readout.load_state_dict({name: value}, strict=False, assign=True)
    readout.bias._is_hf_initialized = True
    assert not hasattr(readout, "_is_hf_initialized")
    assert readout.weight.isfinite().all() and torch.equal(readout.bias, bias)


def test_a_random_seed_is_drawn_when_the_module_is_built():
    def build():
        torch.manual_seed(3)
        return hd.ProjectionEncoder(3, DIM)

    with torch.device("meta"):
        encoder = build()
    assert torch.equal(encoder.to_empty(device="cpu")(x := torch.randn(4, 3)), build()(x))


def test_a_finite_set_on_meta_needs_a_universe_with_values():
    def build(universe):
        return hd.FiniteSetEncoder(hd.NGramEncoder(128, 2, DIM, seed=0), universe, keep=100)

    words = ["hyper", "vector", "dimension"]
    with torch.device("meta"):
        known, unknown = build(words), build(torch.ones(3, 9, dtype=torch.int64))
    same(known.to_empty(device="cpu").normalized(words), build(words).normalized(words))
    for use in (unknown.to_empty(device="cpu").reset_parameters, lambda: unknown(words)):
        with pytest.raises(RuntimeError, match="load_state_dict"):
            use()


@pytest.mark.parametrize("device", ["cpu", "meta"])
def test_a_fit_does_not_outlast_to_empty(device):
    model = ready("ridge")
    model.reset_parameters()
    answers_as(model, "ridge")
    model.to(device).to_empty(device="cpu").reset_parameters()
    with pytest.raises(RuntimeError, match="not fitted"):
        model(rows("ridge"))
    answers_as(model.fit(*EVERY["ridge"].data()), "ridge")


def test_a_fit_does_not_outlast_the_parameters_of_its_encoder():
    model = hd.RidgeRegressor(ready("learnable"), 0.1).fit([1, 2], [1, 2])
    model.reset_parameters()
    with pytest.raises(RuntimeError, match="not fitted"):
        model([1])


def test_a_fit_on_meta_says_what_to_do():
    with pytest.raises(ValueError, match="to_empty"):
        on_meta("ridge", 0).fit(*EVERY["ridge"].data())


def test_a_subclass_that_cannot_reset_its_tensors_is_told():
    class Mine(hd.Encoder):
        def __init__(self):
            super().__init__(DIM)
            self.register_buffer("weight", Own(0).weight)

        forward = Own.forward

    with pytest.warns(UserWarning, match="weight of Mine"):
        hd.Head(Mine(), 2).to_empty(device="cpu").reset_parameters()


@pytest.mark.parametrize("name", ["projection", "learnable", "structured_fourier"])
def test_reset_parameters_undoes_training(name):
    head = hd.Head(ready(name), 2)
    for parameter in head.parameters():
        nn.init.constant_(parameter, 0.3)
    head.reset_parameters()
    answers_as(head.encoder, name)
    assert not head.readout.bias.any() and head.readout.weight.std() > 0


def test_assigning_doubles_gives_doubles():
    encoder = on_meta("fourier", 7)
    encoder.load_state_dict(ready("fourier").double().state_dict(), assign=True)
    assert encoder(rows("fourier")).dtype == torch.float64


def test_assigning_a_narrow_state_gives_narrow_outputs():
    head = on_meta("head", 7)
    head.load_state_dict(ready("head").bfloat16().state_dict(), assign=True)
    y = head(rows("head"))
    assert y.dtype == torch.bfloat16
    same(y.float(), ready("head")(rows("head")), 0.02)


@each(EVERY)
def test_dropping_any_key_gives_the_model_or_says_what_to_do(name):
    state = ready(name).state_dict()
    for key in state:
        target = ready(name)
        try:
            target.load_state_dict({k: v for k, v in state.items() if k != key}, strict=False)
        except RuntimeError as error:
            assert "_posterior" in key and "cut short" in str(error)
        answers_as(target, name)


@each(ENCODERS)
@pytest.mark.parametrize("classes", [5, 10], ids=["as long a header", "a longer one"])
@pytest.mark.parametrize("bipolar", [False, True])
def test_a_filter_by_shape_keeps_the_encoder_for_other_classes(name, classes, bipolar):
    old = hd.Head(ready(name), classes, bipolar=bipolar).state_dict()
    new = hd.Head(ready(name, 1), 3, bipolar=bipolar)
    weight, own = new.readout.weight.clone(), new.state_dict()
    new.load_state_dict({k: v for k, v in old.items() if v.shape == own[k].shape}, strict=False)
    answers_as(new.encoder, name)
    assert torch.equal(new.readout.weight, weight)


def test_a_filter_by_shape_leaves_a_model_unfitted():
    model = EVERY["ridge_classifier"].make(7)
    own, old = model.state_dict(), ready("ridge_classifier").state_dict()
    model.load_state_dict({k: v for k, v in old.items() if v.shape == own[k].shape}, strict=False)
    with pytest.raises(RuntimeError, match="not fitted; call fit"):
        model(rows("ridge_classifier"))


def test_other_settings_are_refused_even_when_keys_may_be_missing():
    other = hd.ProjectionEncoder(4, DIM, structured=True)
    with pytest.raises(RuntimeError, match=r"width=3.*leave out all of its keys"):
        other.load_state_dict(structured(0).state_dict(), strict=False)
