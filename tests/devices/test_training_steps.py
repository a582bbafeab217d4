"""What a training step asks of a GPU: how many operators, and at what precision."""

import pytest
import torch
from torch import nn
from torch.utils._python_dispatch import TorchDispatchMode

import hdtorch as hd
from tests.checks import VARIED, over, same
from tests.zoo import ALL, MODELS


class Counting(TorchDispatchMode):
    count = 0

    def __torch_dispatch__(self, operator, types, args=(), kwargs=None):
        self.count += not (operator.is_view or "empty" in operator.__name__)
        return operator(*args, **(kwargs or {}))


def columns(count, **options):
    return hd.ProductEncoder(hd.IntervalEncoder(0, 1, 0.2, 10_240, **options) for _ in range(count))


@pytest.mark.parametrize(
    "make, widths, most",
    [
        (hd.Sign, [10_240], 8),
        (lambda: nn.Sequential(columns(4), hd.Readout(10_240, 3)), [4], 30),
        (lambda: hd.MMDLoss(columns(2)), [2, 2], 60),
        (lambda: hd.Transform(columns(2, learnable=True)), [2], 100),
    ],
)
def test_a_step_takes_few_operators(make, widths, most):
    module = make().to("meta")
    inputs = [torch.empty(256, width, device="meta", requires_grad=True) for width in widths]
    with Counting() as counting:
        module(*inputs).sum().backward()
    assert 0 < counting.count <= most


def hidden_waits(step):
    """The operators that read a value on the host from within their C++ code, where the simulated
    device cannot see it. Our own reads in Python happen on the CPU only, and have no parent."""
    with torch.profiler.profile() as profile:
        step()
    found = []
    for event in profile.events():
        if event.name in ("aten::_local_scalar_dense", "aten::nonzero", "aten::equal"):
            while event := event.cpu_parent:
                found += [event.name] * (event.name not in ("aten::item", "aten::is_nonzero"))
    return found


def test_the_profiler_sees_a_hidden_wait():
    x = torch.rand(3, 2, requires_grad=True)
    assert any("Prod" in name for name in hidden_waits(lambda: x.prod(1).sum().backward()))


@over(ALL, quick=VARIED)
def test_no_operator_of_a_step_reads_a_value(case):
    module = case.ready().trainable() if case in MODELS.values() else case.ready().train()
    x = case.data()[0].requires_grad_()

    def step():
        for name in ("forward", "log_prob", "predict_proba", "normalized"):
            if callable(method := getattr(module, name, None)) and (y := method(x)).requires_grad:
                y.square().sum().backward()

    assert not hidden_waits(step)


class Rounding(TorchDispatchMode):
    """Rounds the factors of float32 matrix products to TF32's ten bits."""

    def __torch_dispatch__(self, operator, types, args=(), kwargs=None):
        name = operator.__name__.partition(".")[0].rstrip("_")
        if name in ("mm", "bmm", "addmm", "baddbmm") and args[-1].dtype == torch.float32:
            factors = [((t.view(torch.int32) + 4096) & -8192).view(t.dtype) for t in args[-2:]]
            args = *args[:-2], *factors
        return operator(*args, **(kwargs or {}))


@pytest.fixture
def tf32():
    before = torch.get_float32_matmul_precision()
    yield lambda: torch.set_float32_matmul_precision("high")
    torch.set_float32_matmul_precision(before)


@pytest.mark.parametrize("bipolar", [True, False])
def test_tf32_moves_no_feature_far_from_the_centre(bipolar, tf32):
    encoder, x = hd.FourierEncoder(3, 2000, bipolar=bipolar, seed=0), 1000 * torch.rand(20, 3)
    expected = encoder(x)
    tf32()
    with Rounding():
        assert not (x @ encoder.weight.T).allclose(encoder.weight.mul(x[:, None]).sum(2), atol=0.1)
        for module in (encoder, hd.portable(encoder)):
            same(module(x), expected, 0 if bipolar else 2e-3)


@over(ALL, quick=VARIED)
def test_tf32_changes_no_answer(case, tf32):
    x, expected = case.data()[0], case.ready()
    expected = expected(x)
    tf32()
    with Rounding():
        same(case.ready()(x), expected)
