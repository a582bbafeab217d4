"""The path of large problems, at small sizes: a float32 factor, and a sample of left-out rows."""

import copy
import pickle

import pytest
import torch

import hdtorch as hd
from hdtorch.models.fitting.ridge import DeferredLeftOut
from hdtorch.solvers import cholesky, factor
from hdtorch.solvers.cholesky import Cholesky, Symmetric
from tests.checks import same

each_solver = pytest.mark.parametrize("solver", ["primal", "dual"])


@pytest.fixture
def make_large(monkeypatch):
    def patch():
        monkeypatch.setattr(factor, "_MOST_WORK", 0)
        monkeypatch.setattr(factor, "_LEAST_SCORED", 200)

    monkeypatch.setattr(cholesky, "_BAND", 48)
    return patch


def data(count=400):
    x = torch.randn(count, 3, dtype=torch.float64)
    return x, x[:, :2].sin() + 0.3 * torch.randn(count, 2) + 100


def encoder():
    return hd.FourierEncoder(3, 150, 1.5, bipolar=True, seed=0).double()


@pytest.mark.parametrize("scale", [1e-60, 1, 1e60])
@pytest.mark.parametrize("alpha, dtype", [(0.5, torch.float32), (1e-4, torch.float64)])
def test_a_factor_solves_as_doubles_do(make_large, scale, alpha, dtype):
    x, b = torch.randn(60, 130).double() + 1, torch.randn(130, 3).double() / scale
    upper = torch.full((130, 130), torch.nan).triu(1)
    matrix = Symmetric(scale * x.T @ x + upper, x.sum(0) * (scale / 60) ** 0.5)
    inverse = torch.linalg.inv(scale * (59 * x.T.cov() + alpha * torch.eye(130).double()))
    found, size = Cholesky(matrix, alpha * scale), float(inverse.abs().max())
    assert found.bands[0].dtype == dtype
    same(found.solve(0, b) * scale / size, inverse @ b * scale / size, 1e-8)
    same(found.diagonals(torch.arange(130))[0] / size, inverse.diagonal() / size, 1e-3)
    same(found.whiten(x).square().sum(1) * scale, (x @ inverse * x).sum(1) * scale, 1e-3)


@each_solver
@pytest.mark.parametrize("alpha", [0.3, 1e-7])
def test_a_large_fit_equals_a_small_one(make_large, solver, alpha):
    (x, y), w = data(), torch.arange(400) % 4
    exact = hd.RidgeRegressor(encoder(), alpha, solver=solver).fit(x, y, sample_weight=w)
    make_large()
    model = hd.RidgeRegressor(encoder(), alpha, solver=solver).fit(x, y, sample_weight=w)
    same(model(x), exact(x), 1e-9 if alpha > 0.1 else 1e-6)
    assert ((model.noise_ / exact.noise_ - 1).abs() < 0.15).all()
    assert ((model._noise / exact._noise - 1).abs() < 0.15).all()
    small, scripted, twin = model.binarize(), torch.jit.script(model), copy.deepcopy(model)
    assert isinstance(vars(model)["loo_predictions"], DeferredLeftOut)  # None of those needed them.
    assert small.loo_predictions is None and torch.equal(scripted(x), model(x))
    for other in (pickle.loads(pickle.dumps(model)), twin, model):
        same(other.loo_predictions, exact.loo_predictions, 1e-9)
    assert model.loo_predictions is model.loo_predictions


@each_solver
def test_a_sample_picks_alpha_and_the_scale_even_of_periodic_labels(make_large, solver):
    labels = torch.arange(400) % 2
    x = torch.randn(400, 3).double() + labels[:, None]
    exact = hd.RidgeClassifier(encoder(), solver=solver).fit(x, labels)
    make_large()
    model = hd.RidgeClassifier(encoder(), solver=solver).fit(x, labels)
    errors = [(m.loo_predictions - (2 * labels - 1)).square().mean() for m in (model, exact)]
    assert errors[0] < 1.03 * errors[1]
    assert (model.predict_proba(x) - exact.predict_proba(x)).abs().mean() < 0.05


def test_updates_and_streams_take_the_float32_factor_too(make_large):
    x, y = data()
    exact = hd.RidgeRegressor(encoder(), 0.3).fit(x, y)
    make_large()
    model = hd.RidgeRegressor(encoder(), 0.3).fit_batches(zip(x[:300].split(70), y[:300].split(70)))
    assert model.loo_predictions is None
    same(model.partial_fit(x[300:], y[300:])(x), exact(x), 1e-9)


@each_solver
def test_a_large_fit_is_still_differentiable(make_large, solver):
    x, y = data()

    def gradient():
        model = hd.RidgeRegressor(encoder(), solver=solver).fit(x, y.requires_grad_())
        return torch.autograd.grad((model.loo_predictions - y).square().sum(), y)[0]

    expected = gradient()
    make_large()
    same(gradient(), expected, 1e-9)


@each_solver
@pytest.mark.parametrize("method", ["fit", "partial_fit"])
def test_alpha_gets_its_gradient(solver, method):
    x, y = data(30)

    def predict(alpha):
        return getattr(hd.RidgeRegressor(encoder(), alpha, solver=solver), method)(x, y)(x[:2])

    assert torch.autograd.gradcheck(predict, torch.tensor(0.4).double().requires_grad_())


@pytest.mark.parametrize("alpha, solver", [([0.1, 1.0], "auto"), (0.1, "cg")])
def test_an_alpha_that_can_get_no_gradient_is_told_why(alpha, solver):
    model = hd.RidgeRegressor(encoder(), torch.tensor(alpha, requires_grad=True), solver=solver)
    with pytest.warns(UserWarning, match="alpha gets no gradient"):
        assert model.fit(*data(10)).weight.isfinite().all()


def test_a_fit_whose_alpha_has_a_gradient_goes_on():
    (x, y), alpha = data(30), torch.tensor(0.5, requires_grad=True)
    model = hd.RidgeRegressor(encoder(), alpha).fit(x[:20], y[:20]).partial_fit(x[20:], y[20:])
    same(model(x), hd.RidgeRegressor(encoder(), 0.5).fit(x, y)(x))


@pytest.mark.parametrize("classes", [2, 3])
@pytest.mark.parametrize("label", [0, 7])
def test_one_more_row_keeps_the_probabilities(classes, label):
    x = torch.randn(600, 3)
    model = hd.RidgeClassifier(encoder(), save_statistics=True).fit(x, x[:, :classes].argmax(1))
    before = model.predict_proba(x)
    after = model.partial_fit(x[:1], [label]).predict_proba(x)
    assert (after[:, :classes] - before).abs().mean() < 0.01
