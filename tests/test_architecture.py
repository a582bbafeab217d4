"""Imports point one way, every operator has every back end, and the public names are fixed."""

import ast
import re
import sys
import types

import hdtorch as hd
import hdtorch.plot
import hdtorch.sklearn
from hdtorch import backends
from tests.support import ROOT, python, run

LAYERS = [
    {"_version", "_inputs", "_limits", "_modes", "_progress"},
    {"backends", "_interop", "_state"},
    {"functional", "packed", "_module", "_distributed"},
    {"measure"},
    {"encoders"},
    {"layers"},
    {"solvers"},
    {"regression", "classification", "distributions"},
    {"tables"},
    {"tuning"},
    {"sklearn", "plot", "_legacy", "__init__", "__main__"},
]
PUBLIC = {
    hd: """
        CentroidClassifier Density DifferentialEquation EmpiricalClassifier EmpiricalRegressor
        Encoder FiniteSetEncoder FourierEncoder GenerativeClassifier GenerativeRegressor Head
        IntervalEncoder InverseTransform IterativeClassifier IterativeRegressor MMDLoss
        NGramEncoder ProductEncoder ProjectionEncoder Readout RecordEncoder RidgeClassifier
        RidgeRegressor Sign SinusoidEncoder SymbolEncoder Transform __version__ bind bundle
        deconvolve freeze inner mixture mmd mmd_test packed permute portable product show_progress
        sign
    """,
    hd.packed: """
        accumulate backend bind bundle from_faiss from_torchhd hamming inner linear pack permute
        to_faiss to_torchhd topk unpack
    """,
    hd.plot: "band density kernel reconstruction",
    hd.sklearn: "HDClassifier HDDensity HDRegressor",
}


def test_imports_point_down():
    rank = {name: i for i, layer in enumerate(LAYERS) for name in layer}
    for path in (ROOT / "hdtorch").rglob("*.py"):
        own = rank[path.relative_to(ROOT / "hdtorch").parts[0].removesuffix(".py")]
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Import | ast.ImportFrom):
                prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
                for root, *rest in ((prefix + alias.name).split(".") for alias in node.names):
                    assert (
                        root != "hdtorch" or rank[rest[0].replace("__version__", "_version")] <= own
                    ), path


def test_kernels_include_no_torch_header():
    for path in [*ROOT.glob("csrc/cpu/**/*.*"), *ROOT.glob("csrc/cuda/*")]:
        assert "<torch/" not in path.read_text(), path


def test_importing_loads_no_optional_library():
    loaded = python("import sys, hdtorch; print(*sys.modules)").stdout.split()
    assert not {"sklearn", "matplotlib", "pandas", "scipy", "triton", "torch._dynamo"} & set(loaded)


def test_the_public_names():
    reference = (ROOT / "docs/reference.md").read_text()
    for module, names in PUBLIC.items():
        assert sorted(module.__all__) == sorted(names.split())
        for name in set(module.__all__) - {"__version__"}:
            assert getattr(module, name).__doc__, name
            assert module is not hd or re.search(rf"hdtorch\.{name}$", reference, re.M), name
    leaked = {n for n, v in vars(hd).items() if n[0] != "_" and not isinstance(v, types.ModuleType)}
    assert leaked <= set(hd.__all__)


def test_the_report_covers_every_back_end():
    report = run([sys.executable, "-m", "hdtorch"]).stdout
    assert re.search(rf"{hd.packed.backend()} +in use", report)
    assert all(re.search(rf"  {name} +(in use|not in use: \w)", report) for name in backends.NAMES)
