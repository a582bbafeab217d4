"""Every module by the routes that end outside torch's Python: ONNX and AOTInductor."""

import numpy as np
import onnxruntime
import pytest
import torch
from torch import nn

import hdtorch as hd
from hdtorch.sklearn import HDClassifier, HDDensity, HDRegressor
from tests.checks import same
from tests.support import THOROUGH
from tests.zoo import ALL, ENCODERS, LAYERS, interval

BATCH = {0: torch.export.Dim.DYNAMIC}
MAIN = ("structured_head", "ridge")
# With those two, these hold every kind of encoder, and every way to predict.
VARIED = (
    "periodic",
    "sinusoid",
    "structured_fourier_signs",
    "finite_set",
    "real_transform",
    "inverse",
    "record_head",
    "frozen_on_floats",
    "joint_density",
    "mixture",
    "generative",
    "iterative",
    "one_bit_ridge",
    "centroid",
    "signal",
    "graph",
    "memory",
)


def through_onnx(folder, module, *args):
    path = folder / "model.onnx"
    shapes = [BATCH] * len(args)
    torch.onnx.export(hd.portable(module).eval(), args, path, dynamic_shapes=shapes, verbose=False)
    session = onnxruntime.InferenceSession(path)

    def run(*tensors):
        feed = {given.name: t.numpy() for given, t in zip(session.get_inputs(), tensors)}
        return torch.tensor(session.run(None, feed)[0])

    return run


def variants(name):
    """Batches of other sizes, rows between the zoo's integers, and a NaN for the layers."""
    x = ALL[name].data()[0]
    yield from (x, x[:1], x[:0])
    parts = list(ALL[name].make(0).modules())
    if name != "mixture" and not any(
        isinstance(part, hd.NGramEncoder | hd.GraphEncoder | hd.SymbolEncoder) for part in parts
    ):
        yield x * 0.87 + torch.rand_like(x)
    if name in ENCODERS or name in LAYERS:
        yield torch.cat([x[:2], x[:1] * torch.nan])


def agree(actual, expected):
    assert torch.equal(actual.isnan(), expected.isnan())
    same(actual.nan_to_num(), expected.nan_to_num())


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(
            name,
            marks=()
            if name == "ridge"
            else pytest.mark.slow
            if name in MAIN + VARIED
            else THOROUGH,
        )
        for name in ALL
        if name != "few_shot"  # ONNX has no linear solve.
    ],
)
def test_onnx_runtime_gives_eagers_results(name, tmp_path):
    module = ALL[name].ready()
    run = through_onnx(tmp_path, module, ALL[name].data()[0][:7])
    for x in variants(name):
        agree(run(x), module(x))


@pytest.mark.slow
def test_onnx_keeps_the_bits_of_extreme_doubles(tmp_path):
    x = [1.7e9 + 0.3, -1e-300, 2.0**64, -(2.0**70) * (1 - 2**-53), 1.7e308, -3.3]
    x, encoder = torch.tensor(x, dtype=torch.float64), interval(0)
    assert torch.equal(through_onnx(tmp_path, encoder, x)(x), encoder(x))


@pytest.mark.slow
def test_an_unbounded_density_exports_to_onnx(tmp_path):
    parts = [hd.IntervalEncoder(low, torch.inf, 1.0, 500) for low in (0, -torch.inf)]
    density = hd.Density(hd.ProductEncoder(parts)).fit(torch.rand(50, 2))
    x = torch.cat([torch.randn(30, 2), torch.tensor([[1e9, -1e9]])])
    same(through_onnx(tmp_path, density, x[:3])(x), density(x))


@pytest.mark.slow
def test_the_loss_and_a_wide_network_export_to_onnx(tmp_path):
    loss, x, y = hd.MMDLoss(interval(0)), 8 * torch.rand(9), 8 * torch.rand(14)
    same(through_onnx(tmp_path, loss, y, x)(x, y), loss(x, y))
    head = hd.Head(hd.ProjectionEncoder(384, 10_240, structured=True), 10, bipolar=True)
    frozen, x = hd.freeze(head), torch.randn(40, 384)
    same(through_onnx(tmp_path, frozen, x[:3])(x), frozen(x))


@pytest.mark.slow
@pytest.mark.parametrize("kind", [HDRegressor, HDClassifier, HDDensity])
def test_an_estimators_module_exports_to_onnx(kind, tmp_path):
    x = np.random.default_rng(0).lognormal(size=(80, 2))
    y = x[:, 0] > x[:, 1] if kind is HDClassifier else x.sum(1)
    estimator = kind(dim=256, random_state=0).fit(x[:60], y[:60])
    module, rows = estimator.module_, estimator.to_tensor(x)
    same(through_onnx(tmp_path, module, rows[:7])(rows), module(rows), 1e-4)


class Stacked(nn.Module):
    def __init__(self, module):
        super().__init__()
        self.module = module

    def forward(self, x):
        return torch.stack(self.module(x))


@pytest.mark.slow
def test_a_regressors_uncertainty_exports_to_onnx(tmp_path):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(200, 2))
    estimator = HDRegressor(dim=256, random_state=0).fit(x, rng.lognormal(x[:, 0], 0.5))
    module, rows = Stacked(estimator.module_.with_uncertainty(0.8)), estimator.to_tensor(2 * x)
    same(through_onnx(tmp_path, module, rows[:7])(rows), module(rows), 1e-3)


class Together(nn.Module):
    """Several modules in one graph, since each compilation has a large fixed cost."""

    def __init__(self, names):
        super().__init__()
        self.parts = nn.ModuleList(ALL[name].ready() for name in names)

    def forward(self, inputs):
        return [part(x) for part, x in zip(self.parts, inputs)]


@pytest.mark.slow
def test_inductor_keeps_the_signs_of_ties():
    x, layer = torch.zeros(5, 200), hd.portable(hd.Sign())
    assert torch.equal(torch.compile(layer, fullgraph=True)(x), hd.sign(x))


@pytest.mark.slow
@pytest.mark.parametrize(
    "share", ["0", *(pytest.param(s, marks=THOROUGH) for s in ("1", "2", "3", "portable"))]
)
def test_an_aotinductor_package_gives_eagers_results(share, tmp_path):
    names = (
        (*MAIN, "centroid", "bipolar_readout")
        if share == "portable"
        else list(ALL)[int(share) :: 4]
    )
    modules, inputs = Together(names), [ALL[name].data()[0] for name in names]
    program = torch.export.export(
        hd.portable(modules) if share == "portable" else modules,
        ([x[:7].clone() for x in inputs],),
        dynamic_shapes=[[BATCH] * len(names)],
    )
    path = str(tmp_path / "model.pt2")
    torch._inductor.aoti_compile_and_package(program, package_path=path)
    compiled = torch._inductor.aoti_load_package(path)
    for rows in (inputs, [x[:1] for x in inputs], [list(variants(name))[-1] for name in names]):
        rows = [x if len(x) else given for x, given in zip(rows, inputs)]
        for actual, expected in zip(compiled(rows), modules(rows), strict=True):
            agree(actual, expected)
