"""Saved state: what is refused, and what must open for ever."""

import gzip
import json
import pickle
from pathlib import Path

import numpy as np
import pytest
import safetensors.torch
import torch

import hdtorch as hd
from tests.stored.estimators import answers
from tests.test_contract import over, same
from tests.zoo import ALL, DIM, MODELS, interval

STORED = Path(__file__).parent / "stored"


def part(tensors, prefix):
    return {k.removeprefix(prefix): v for k, v in tensors.items() if k.startswith(prefix)}


@pytest.fixture(scope="module")
def stored():
    files = STORED.glob("format1*.safetensors")
    return {k: v for path in files for k, v in safetensors.torch.load_file(path).items()}


@pytest.mark.parametrize("name", ALL)
def test_stored_models_open_with_their_bits_and_predictions(name, stored):
    saved, module = part(stored, name + "/"), ALL[name].make(7).eval()
    module.load_state_dict(part(saved, "state/"))
    same(module(saved["x"]), saved["y"])
    if "words" in saved:
        assert torch.equal(module.packed(saved["x"]), saved["words"])
        if "weight" not in module.state_dict() and name not in ("real_record", "learnable"):
            assert torch.equal(ALL[name].make(0).packed(saved["x"]), saved["words"])


@pytest.mark.parametrize("path", sorted(STORED.glob("format1_*.pt")), ids=lambda p: p.stem)
def test_stored_torchscript_files_open(path, stored):
    saved = part(stored, path.stem.removeprefix("format1_") + "/")
    same(torch.jit.load(path)(saved["x"]), saved["y"])


def test_stored_pickles_open_and_still_script_and_train(stored):
    for name, module in torch.load(STORED / "format1.pickle", weights_only=False).items():
        saved = part(stored, name + "/")
        for network in (module, torch.jit.script(module), hd.freeze(module)):
            x = saved["x"].clone().requires_grad_()
            same(network(x), saved["y"])
            assert torch.autograd.grad(network(x).cumsum(-1).sum(), x)[0].abs().max() > 0


def header(state, **changes):
    text = json.dumps({**json.loads(bytes(state["_header"].tolist())), **changes})
    return {"_header": torch.tensor(list(text.encode()), dtype=torch.uint8)}


@pytest.mark.parametrize(
    "change, cause",
    [
        (lambda s: header(s, format=2), "newer format 2"),
        (lambda s: header(s, **{"class": "Density"}), "class='Density'"),
        (lambda s: {"_header": s["_header"][:9]}, "header cannot be read"),
        (lambda s: {"weight": s["weight"][:50]}, "does not suit dim"),
        (lambda s: {"weight": s["weight"] * torch.nan}, "weight holds NaN"),
        (lambda s: {"weight": s["weight"].long()}, "dtype"),
        (lambda s: {"weight": "text"}, "not a tensor"),
        (lambda s: {"encoder._geometry": -s["encoder._geometry"]}, "impossible"),
        (lambda s: {"encoder._geometry": s["encoder._geometry"].half()}, "narrowed"),
    ],
)
def test_bad_state_is_refused_and_changes_nothing(change, cause):
    x = torch.arange(8.0)
    state = hd.RidgeRegressor(interval(1)).fit(x, x).state_dict()
    model = hd.RidgeRegressor(interval(2)).fit(x, -x)
    expected = model(x)
    with pytest.raises(RuntimeError, match=cause):
        model.load_state_dict({**state, **change(state)})
    assert torch.equal(model(x), expected)


@over(MODELS)
def test_any_missing_or_shortened_tensor_is_refused(case):
    state = case.ready().state_dict()
    for key, value in state.items():
        with pytest.raises(RuntimeError, match=r"Missing|cut short"):
            case.make(0).load_state_dict({k: v for k, v in state.items() if k != key})
        if value.numel() > 1 and not key.endswith("universe"):
            with pytest.raises(RuntimeError, match=r"cannot load|size mismatch"):
                case.make(0).load_state_dict({**state, key: value[..., :-1]})


def test_a_mismatch_is_named_inside_a_users_network():
    state = torch.nn.Sequential(interval(0)).state_dict()
    with pytest.raises(RuntimeError, match=f"dim={DIM}, but this one has dim=64"):
        torch.nn.Sequential(hd.IntervalEncoder(0, 1, 1, 64)).load_state_dict(state)


def test_pickled_estimators_answer_as_they_did():
    with gzip.open(STORED / "format1_estimators.pickle.gz") as file:
        stored = pickle.load(file)
    for name, (model, expected) in stored.items():
        for again in (model, pickle.loads(pickle.dumps(model))):
            for found, wanted in zip(answers(name, again), expected, strict=True):
                np.testing.assert_allclose(found, wanted, 1e-5, 1e-6, err_msg=name)
