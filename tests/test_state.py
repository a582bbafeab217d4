"""Saved state that is damaged, or of another module, is refused."""

import json

import pytest
import torch

import hdtorch as hd
from hdtorch._core.state.header import read_header
from tests.checks import VARIED, over
from tests.zoo import DIM, MODELS, interval


def header(state, version=1, **changes):
    """In format 1."""
    text = json.dumps({"format": version, **read_header(state["_header"]).settings, **changes})
    return {"_header": torch.tensor(list(text.encode()), dtype=torch.uint8)}


@pytest.mark.parametrize(
    "change, cause",
    [
        (lambda s: header(s, 3), "newer format 3"),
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


@over(MODELS, quick=VARIED)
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
