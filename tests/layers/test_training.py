"""Gradients: exact where things are smooth, and true to the expected kernel where they are not."""

import math

import pytest
import torch
from torch.autograd import gradcheck, gradgradcheck
from torch.testing import assert_close

import hdtorch as hd
from tests.checks import near
from tests.support import words

D = 200_000


def doubles(*shape):
    return torch.rand(shape, dtype=torch.float64, requires_grad=True)


def real(seed=0, **options):
    return hd.IntervalEncoder(0, 1, 0.4, 30, bipolar=False, seed=seed, **options)


def test_packed_products_differentiate_twice_and_under_torch_func():
    a = words(5, 70)
    for f, arg in (
        (lambda w: hd.packed.linear(a, w), doubles(2, 70)),
        (lambda w: hd.packed.accumulate(a, w, 70), doubles(5, 2)),
    ):
        assert gradcheck(f, arg) and gradgradcheck(lambda w, f=f: f(w) ** 2, arg)
        assert_close(
            torch.func.grad(lambda w, f=f: f(w).sum())(arg),
            torch.autograd.grad(f(arg).sum(), arg)[0],
        )


@pytest.mark.parametrize(
    "make, shape",
    [
        (lambda: real(learnable=True), (4,)),
        (lambda: hd.ProductEncoder([real(0), real(1, periodic=True)]), (4, 2)),
        (lambda: hd.SinusoidEncoder(2, 30), (4, 2)),
        (lambda: hd.FourierEncoder(2, 30, learnable=True), (4, 2)),
        (lambda: hd.IntervalEncoder(0, math.inf, 0.4, 30, bipolar=False, learnable=True), (4,)),
    ],
)
def test_gradcheck_of_smooth_encoders_and_their_parameters(make, shape):
    transform = hd.Transform(make()).double()
    names = [name for name, _ in transform.named_parameters()]

    def f(x, w, *values):
        return torch.func.functional_call(transform, dict(zip(names, values)), (x, w))

    assert gradcheck(f, (doubles(*shape), doubles(4), *transform.parameters()))


def test_gradcheck_of_layers():
    encoder = real().double()
    assert gradcheck(hd.InverseTransform(encoder), (doubles(2, 30), doubles(4)))
    assert gradcheck(hd.MMDLoss(encoder).double(), (doubles(4), doubles(3)))
    assert gradcheck(hd.Readout(30, 2).double(), doubles(3, 30))


@pytest.mark.parametrize("solver", ["dual", "primal"])
def test_gradcheck_through_the_ridge_solve(solver):
    model, test = hd.RidgeRegressor(real().double(), 0.05, solver=solver), torch.rand(3)

    def f(x, y):
        return model.fit(x, y)(test), model.loo_predictions

    assert gradcheck(f, (doubles(6), doubles(6)))


def test_a_network_trains_through_the_leave_one_out_loss():
    x = torch.randn(150, 6)
    y, front = (2 * x[:, 0]).sin(), torch.nn.Linear(6, 2)
    head = hd.RidgeRegressor(
        hd.ProductEncoder(hd.IntervalEncoder(-9, 9, 1.5, 1000) for _ in "ab"), 0.3
    )
    optimizer, losses = torch.optim.Adam(front.parameters(), 0.05), []
    for _ in range(40):
        loss = (head.fit(front(x), y).loo_predictions - y).square().mean()
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()
        losses.append(loss.item())
    assert losses[-1] < 0.1 * losses[0]


def slope(encoder, x, other):
    x = torch.tensor(x, requires_grad=True)
    hd.inner(encoder(x), encoder(other).detach()).backward()
    return x.grad


def interval(**options):
    return hd.IntervalEncoder(0, 1, 0.5, D, **options)


def test_interval_and_product_surrogates():
    near(slope(interval(), 0.6, 0.35), -2, 0.06)
    near(slope(interval(periodic=True), 0.9, 0.15), 2, 0.06)
    product = hd.ProductEncoder([interval(), interval(), hd.SymbolEncoder(2, D)])
    near(slope(product, [0.6, 0.2, 1], [0.4, 0.5, 1]), [-2 * 0.4, 2 * 0.6, 0], 0.06)
    learnable = interval(learnable=True)
    hd.inner(*learnable([0.1, 0.35])).backward()
    near(learnable.log_stretch.grad, 0.5, 0.03)  # d/d log l of 1 − d / l


@pytest.mark.parametrize("size", [0.01, 1.0, 100.0])
def test_projection_surrogate(size):
    encoder = hd.ProjectionEncoder(2, D, learnable=True)
    near(slope(encoder, [size, 0.0], [1.0, 1.5]) * size, [0, 2 / math.pi], 0.03)
    assert encoder.weight.grad.abs().sum() > 0


def test_fourier_surrogate():
    x = torch.tensor(0.8, requires_grad=True)
    (sum((-((m * x) ** 2) / 2).exp() / m**2 for m in range(1, 99, 2)) * 8 / math.pi**2).backward()
    near(slope(hd.FourierEncoder(1, D, bipolar=True), [0.8], [0.0]), x.grad, 0.03)


@pytest.mark.parametrize("fields", [3, 4, 25])
def test_record_surrogate_is_the_central_difference_of_its_kernel(fields):
    encoder = hd.RecordEncoder(interval(), fields)
    x = 100 * torch.rand(fields)
    other = x - 0.2
    steps = torch.eye(fields) / 8
    difference = hd.inner(encoder(x + steps) - encoder(x - steps), encoder(other)) * 4
    near(slope(encoder, x.tolist(), other), difference, 1e-3 if fields % 2 else 0.08)
    if fields == 25:  # Many fields give the arcsine of the mean kernel, 0.6.
        near(difference.mean() * fields, -2 * 2 / math.pi / 0.8, 0.1)


def test_a_bipolar_readout_trains_and_runs_on_popcounts():
    encoder, readout, x = (
        hd.IntervalEncoder(0, 1, 0.2, 1000),
        hd.Readout(1000, 2, bipolar=True),
        torch.rand(200),
    )
    y, optimizer = (5 * x).long() % 2, torch.optim.Adam(readout.parameters(), 0.01)
    for _ in range(40):
        optimizer.zero_grad()
        torch.nn.functional.cross_entropy(readout(encoder.packed(x)), y).backward()
        optimizer.step()
    dense = readout(encoder(x))
    assert (dense.argmax(1) == y).float().mean() > 0.95
    assert_close(readout.eval()(encoder.packed(x)), dense)


def test_a_grad_scaler_skips_a_step_that_overflowed():
    net = torch.nn.Sequential(
        torch.nn.Linear(1, 1), hd.IntervalEncoder(0, 1, 1, 64), hd.Readout(64, 1)
    )
    optimizer, scaler = torch.optim.SGD(net.parameters(), 1), torch.amp.GradScaler("cpu")
    before = net[2].weight.clone()
    for x, skipped in ((1e30, True), (0.5, False)):
        optimizer.zero_grad()
        with torch.autocast("cpu", torch.float16):
            loss = net(torch.tensor([[x]])).float().sum() / 100
        scaler.scale(loss).backward()
        scaler.step(optimizer)
        scaler.update()
        assert torch.equal(net[2].weight, before) == skipped
