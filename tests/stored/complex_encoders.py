"""Stores models whose encoder gives complex numbers, of which the first release used the real part.
To write them, copy this file into a checkout of that release, and run there:

`python -c "from tests.stored.complex_encoders import write; write()"`
"""

import io
import lzma
from pathlib import Path

import torch
from torch import nn

import hdtorch as hd

PATH = Path(__file__).with_name("format1_complex.pickle.xz")
X = torch.randn(12, 3, generator=torch.Generator().manual_seed(0))
Y = (X[:, 0] > 0).long()


class Phasors(nn.Module):
    def __init__(self, dim=16):
        super().__init__()
        self.dim, self.frequencies = dim, nn.Parameter(torch.randn(3, dim))

    def forward(self, x):
        phases = x @ self.frequencies
        return torch.complex(phases.cos(), phases.sin())


class PhasorEncoder(hd.Encoder):
    def __init__(self, dim=16):
        super().__init__(dim, in_features=3)
        self.frequencies = nn.Parameter(torch.randn(3, dim))

    forward = Phasors.forward


# A Head of the release refused the complex output of a subclass.
LAYERS = {
    "head": lambda: hd.Head(Phasors(), 2),
    "frozen_head": lambda: hd.freeze(hd.Head(Phasors(), 2, bipolar=True)),
    "network": lambda: nn.Sequential(nn.Linear(3, 3), hd.Head(Phasors(), 2, bipolar=True)),
    "transform": lambda: hd.Transform(Phasors()),
    "subclass_transform": lambda: hd.Transform(PhasorEncoder()),
}
MODELS = {
    "ridge": lambda: hd.RidgeRegressor(Phasors(), 0.1),
    "subclass_ridge": lambda: hd.RidgeRegressor(PhasorEncoder(), 0.1),
    "centroid": lambda: hd.CentroidClassifier(Phasors()),
    "one_bit": lambda: hd.RidgeClassifier(PhasorEncoder(), 0.1),
}


def write():
    modules = {name: make() for name, make in LAYERS.items()}
    modules |= {name: make().fit(X, Y) for name, make in MODELS.items()}
    modules["one_bit"] = modules["one_bit"].binarize()
    stored = {name: (m, m.state_dict(), m(X).detach()) for name, m in modules.items()}
    torch.save(stored, file := io.BytesIO())
    with lzma.open(PATH, "xb") as packed:
        packed.write(file.getvalue())


def read():
    """For each name: the pickled module, its state dict, and its output for X."""
    with lzma.open(PATH) as file:
        return torch.load(io.BytesIO(file.read()), weights_only=False)
