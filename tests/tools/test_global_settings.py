"""Torch's default dtype, default device and autocast change no result.

The meta device stands in for a default GPU: whatever is made there by mistake has no values.
tests/devices builds modules on a default device that does have them.
"""

import contextlib

import numpy as np
import optuna
import pytest
import torch

import hdtorch as hd
from hdtorch.optuna import HDSampler
from hdtorch.sklearn import HDClassifier, HDDensity, HDRegressor, load
from tests.checks import same, slow_except
from tests.stored import estimators
from tests.tools.support import EVERY, FITTED, WITH_OWN_TENSORS, answers_as, each, ready, rows
from tests.zoo import DIM, interval, product


@contextlib.contextmanager
def default_dtype(dtype):
    torch.set_default_dtype(dtype)
    try:
        yield
        assert torch.get_default_dtype() == dtype
    finally:
        torch.set_default_dtype(torch.float32)


@contextlib.contextmanager
def all_at_once():
    device, autocast = torch.device("meta"), torch.autocast("cpu")
    with default_dtype(torch.float64), device, autocast, torch.inference_mode():
        yield


settings = pytest.mark.parametrize(
    "setting",
    [
        lambda: default_dtype(torch.float64),
        lambda: default_dtype(torch.bfloat16),
        lambda: torch.device("meta"),
        lambda: torch.autocast("cpu"),
    ],
    ids=["float64", "bfloat16", "device", "autocast"],
)


@each([n for n in EVERY if n not in WITH_OWN_TENSORS])
@pytest.mark.parametrize("dtype", [torch.float64, torch.bfloat16])
def test_the_default_dtype_builds_what_a_cast_gives(name, dtype):
    case, x = EVERY[name], rows(name)
    with default_dtype(dtype):
        y = case.ready()(x)
    cast = case.make(0).to(dtype).eval()
    cast = case.after(cast.fit(*case.data())) if case.target else cast
    assert y.dtype == dtype
    same(y, cast(x), 1e-6)


@each(EVERY)
def test_autocast_changes_no_constructor_and_no_fit(name):
    with torch.autocast("cpu"):
        module = EVERY[name].ready()
    answers_as(module, name, tolerance=0)


@pytest.mark.parametrize("name", slow_except(["generative", "ridge", "centroid"], FITTED))
@settings
def test_a_fit_and_its_copies_stay_the_same(name, setting):
    case, data = EVERY[name], EVERY[name].data()

    def work(model):
        model.fit(*data, sample_weight=[1.0, 2.0] * 12)
        if hasattr(model, "partial_fit"):
            model.partial_fit(*data)
        model.load_state_dict(model.state_dict())
        if name == "mixture":
            return [model(data[0]), model.condition({2: 3}).marginal(0)(data[0][:, 0])]
        if name == "solution":
            return [model(data[0]), model.derivative(data[0], (1, 0, 2))]
        if isinstance(model, hd.KernelHead):
            small = model.fit(*data).forget(*(t[:5] for t in data)).binarize()
            return [model(data[0]), model.novelty(data[0]), small(data[0])]
        tuned = model.binarize(x=data[0], epochs=1)
        return [m(data[0]) for m in (model, model.binarize(), tuned, model.trainable())]

    models = case.make(0), case.make(0)
    with setting():
        found = work(models[0])
    for pair in zip(found, work(models[1])):
        same(*pair, 1e-6)


@settings
def test_a_solution_of_equations_stays_the_same(setting):
    t = torch.linspace(0, 1, 40).double()
    law, y = hd.Equation(t, lambda t, u: u(1) + u["k"] * u()), (-2 * t).exp()
    known = hd.DifferentialEquation(t, {1: 1, 0: 2}), hd.Equation([0.0], lambda t, u: u() - 1)
    with setting():
        found = hd.solve_equations(known), hd.solve_equations([law], t, y, unknowns={"k": 1})
    for solution in found:
        same(solution(t), y, 1e-7)


def test_a_generator_of_batches_keeps_its_autocast():
    def batches():
        for _ in range(2):
            yield (x := torch.rand(5, 3) @ torch.ones(3, 1)), x
            assert x.dtype == torch.float16

    with torch.autocast("cpu", torch.float16):
        assert hd.RidgeRegressor(interval(0), 0.1).fit_batches(batches())([1.0]).isfinite()


@settings
def test_solvers_samples_and_integrals_stay_the_same(setting):
    (x, y), long = EVERY["ridge"].data(), 8 * torch.rand(9000)
    keys, signals = hd.packed.pack(torch.randn(3, 4, DIM)), rows("signal")
    law = hd.DifferentialEquation([0.0, 4.0, 8.0], {1: 1.0})

    def seeded():
        return torch.Generator().manual_seed(0)

    def work(ridges, smooth, density, wide, signal, generative, memory):
        found = [r.fit(x, y).predict_distribution(x).stddev for r in ridges]
        found += [ridges[0].fit_batches([(x, y)] * 12)(x), smooth.fit(x[:, 0], y, law)(x[:, 0])]
        found += [density.fit(long).sample(3, generator=seeded()), density.expectation(torch.sin)]
        found += [wide.fit(x).marginal(0)(y), wide.condition({2: 3})(x[:, :2]), wide.herd(x, 2)]
        found += [hd.mmd_test(density.encoder, y, x[:, 0], permutations=9, generator=seeded())[0]]
        found += [hd.deconvolve(density, [density, hd.mixture([density], [1.0])])]
        p = generative.fit(x[:, 0], y).predict_distribution(x[:, 0])
        found += [p.mean, p.mode, p.cdf(y), signal.fit(signals)(signals)]
        found += [memory.add(keys[0], ["a", "b", "c", "d"]).remove("a")(keys[1])]
        return [*found, *hd.factorize(keys[0] ^ keys[1] ^ keys[2], keys, DIM)]

    def modules():
        solvers = (None, "dual"), (None, "primal"), (0.1, "cg")
        return (
            [hd.RidgeRegressor(product(0), alpha, solver=solver) for alpha, solver in solvers],
            hd.RidgeRegressor(interval(0, bipolar=False), 0.1),
            *(hd.Density(encoder) for encoder in (interval(0), product(0))),
            *(ready("signal"), EVERY["generative"].make(0), hd.ItemMemory(DIM)),
        )

    built = modules()
    with setting():
        found = work(*built)
    for pair in zip(found, work(*modules()), strict=True):
        same(*map(torch.as_tensor, pair), 1e-6)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(
    "name",
    slow_except(
        ["array", "texts"], ["array", "classifier", "density", "texts", "signals", "graphs"]
    ),
)
def test_estimators_stay_the_same(name, tmp_path):
    kind = {"array": HDRegressor, "signals": HDRegressor, "density": HDDensity}.get(
        name, HDClassifier
    )

    def work():
        model = kind(dim=128, random_state=0).fit(*estimators.inputs(name, 0))
        model.save(tmp_path / name)
        small = [model.binarize()] if kind is HDClassifier else []
        return [estimators.answers(name, m) for m in (model, load(tmp_path / name), *small)]

    with all_at_once():
        found = work()
    np.testing.assert_equal(found, work())


def test_the_sampler_stays_the_same():
    def work():
        study = optuna.create_study(sampler=HDSampler(seed=0, n_startup_trials=4))
        study.optimize(lambda trial: trial.suggest_float("x", -5, 5) ** 2, 6)
        return [trial.value for trial in study.trials]

    with all_at_once():
        found = work()
    assert found == work()
