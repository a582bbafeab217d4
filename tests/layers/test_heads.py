"""`Head` and `freeze` against the layers that they stand for, and the size of 1-bit files."""

import copy
import io

import pytest
import torch
from torch import nn
from torch.nn.utils import parametrize

import hdtorch as hd
from tests.checks import VARIED, over, same
from tests.zoo import ALL, DIM, ENCODERS, MODELS, Case, Own, structured


def gradients(network, x):
    x = x.clone().requires_grad_()
    y = network(x)
    wrt = [x, *network.parameters()]
    return y, *torch.autograd.grad(y.sin().sum(), wrt, materialize_grads=True)


def size(module):
    torch.save(module.state_dict(), file := io.BytesIO())
    return file.tell()


@over({**ENCODERS, "own": Case(Own, 3)}, quick=VARIED)
@pytest.mark.parametrize("bipolar", [False, True])
def test_a_head_equals_its_two_layers(case, bipolar):
    head, x = hd.Head(case.make(0), 3, bipolar=bipolar), case.data()[0]
    layers = nn.Sequential(head.encoder, head.readout)
    for other in (layers, hd.portable(head)):
        for pair in zip(gradients(head, x), gradients(other, x), strict=True):
            same(*pair, 1e-4)
    spoilt = torch.cat([x, x[:1] * torch.nan])
    for mode in (torch.no_grad, torch.inference_mode, torch.enable_grad):
        for network in (head, hd.freeze(head), hd.freeze(layers)):
            with mode():
                same(network(x), layers(x))
                same(network(x[:1]), layers(x)[:1])
                assert network(spoilt).isnan().any(1).tolist() == [False] * len(x) + [True]


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16, torch.float64])
@pytest.mark.parametrize("name", ["head", "structured_head", "frozen"])
def test_inference_without_gradients_follows_casts_and_autocast(name, dtype):
    module, x = ALL[name].ready(), ALL[name].data()[0]
    expected = module(x)
    with torch.no_grad():
        with torch.autocast("cpu"):
            same(module(x), expected)
        y = module.to(dtype)(x)
    assert y.dtype == dtype
    same(y.float(), expected, 0.02)


@pytest.mark.parametrize("name", ["head", "structured_head", "record_head"])
def test_training_keeps_no_float_encoding(name):
    module, kept = ALL[name].make(0), []
    x = ALL[name].data()[0].repeat(100, 1).requires_grad_()
    with torch.autograd.graph.saved_tensors_hooks(
        lambda t: kept.append(t.numel()) or t, lambda t: t
    ):
        y = module(x)
    assert max(kept) < len(x) * DIM / 10
    few = x[:24].detach().requires_grad_()  # Many rows go backward in chunks.
    same(torch.autograd.grad(y.sum(), x)[0][-24:], torch.autograd.grad(module(few).sum(), few)[0])


def test_a_head_honours_hooks_and_parametrizations():
    head, x = hd.Head(structured(0), 2), torch.randn(4, 3)
    expected = head(x)
    with torch.no_grad():
        hook = head.encoder.register_forward_hook(lambda module, args, y: -y)
        same(head(x), -expected)
        hook.remove()
        parametrize.register_parametrization(head.readout, "weight", nn.Hardshrink(9))
        assert not head(x).any()


@pytest.mark.parametrize("kind", ["forward", "forward_pre"])
@pytest.mark.parametrize("mode", [torch.no_grad, torch.enable_grad])
def test_global_hooks_see_the_parts_of_a_head(kind, mode):
    head, x, seen = hd.Head(structured(0), 2), torch.randn(4, 3), set()
    register = getattr(nn.modules.module, f"register_module_{kind}_hook")
    with mode(), register(lambda module, *_: seen.add(module)):
        y = head(x)
    assert seen == {head, head.encoder, head.readout}
    same(y, head(x))


@pytest.mark.parametrize(
    "encoder",
    [
        hd.ProjectionEncoder(3, DIM, learnable=True, seed=0),
        hd.FourierEncoder(3, DIM, bipolar=True, learnable=True, seed=0),
        hd.RecordEncoder(hd.IntervalEncoder(0, 1, 1, DIM, learnable=True, seed=0), 3, seed=0),
    ],
    ids=["projection", "fourier", "record"],
)
def test_a_parameter_that_diverged_gives_nan(encoder):
    next(encoder.parameters()).data.view(-1)[0] = torch.nan
    for network in (hd.Head(encoder, 2), nn.Sequential(encoder, hd.Readout(DIM, 2))):
        assert network(torch.rand(2, 3)).isnan().all()


def test_freeze_rewrites_a_copy_wherever_the_pair_stands():
    def make():
        pair = nn.Sequential(structured(None), nn.Dropout(), hd.Readout(DIM, 3, bipolar=True))
        return nn.Sequential(nn.Linear(3, 3), nn.BatchNorm1d(3), pair, nn.Tanh(), *pair)

    network, x = make(), torch.randn(9, 3)
    before = copy.deepcopy(network.state_dict())
    frozen = hd.freeze(network)
    assert [type(m).__name__ for m in frozen[2:]] == ["Sequential", "Tanh", "Head"]
    assert frozen[2][0].readout is frozen[4].readout
    assert network.training and not any(m.training for m in frozen.modules())
    assert not any(p.requires_grad for p in frozen.parameters())
    torch.testing.assert_close(network.state_dict(), before)
    same(frozen(x), network.eval()(x))
    fresh = hd.freeze(make())
    fresh.load_state_dict(frozen.state_dict())
    assert torch.equal(fresh(x), frozen(x)) and torch.equal(hd.freeze(frozen)(x), frozen(x))
    same(gradients(frozen.requires_grad_(), x)[1], gradients(network, x)[1], 1e-4)


def test_a_frozen_thousand_classes_fit_in_their_bits():
    head = hd.Head(hd.ProjectionEncoder(384, 10_240, structured=True), 1000, bipolar=True)
    assert size(hd.freeze(head)) < 1.4e6 and size(head.encoder) < 3000
    torch.jit.save(torch.jit.freeze(torch.jit.script(hd.freeze(head))), file := io.BytesIO())
    assert file.tell() < 1.4e6


@over(MODELS)
def test_a_one_bit_model_saves_no_floats(case):
    small, x = case.ready().binarize(), case.data()[0]
    assert all(t.untyped_storage().nbytes() == t.nbytes for t in small.state_dict().values())
    if case is MODELS["ridge_classifier"]:
        torch.export.save(torch.export.export(small, (x,)), file := io.BytesIO())
        same(torch.export.load(io.BytesIO(file.getvalue())).module()(x), small(x))


@pytest.mark.parametrize("bipolar", [False, True])
def test_a_readout_sums_in_float32_under_autocast(bipolar):
    layer = hd.Readout(100_000, 2, bipolar)
    x = hd.sign(layer.weight.detach())
    expected = layer(x)
    for shipped in (layer, hd.freeze(layer), torch.jit.script(layer)):
        with torch.autocast("cpu", torch.float16):
            same(shipped(x.half()), expected, 1e-4)
