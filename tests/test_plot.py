import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pytest
import torch

import hdtorch as hd
from hdtorch import _progress, plot

matplotlib.use("Agg")


def interval():
    return hd.IntervalEncoder(0, 1, 0.2, 20_000)


@pytest.fixture
def ax():
    yield plt.subplots()[1]
    plt.close("all")


def test_kernel(ax):
    x, y = plot.kernel(interval(), 0.3, ax=ax).lines[0].get_data()
    assert np.abs(y - np.maximum(0, 1 - abs(x - 0.3) / 0.2)).max() < 0.04


def test_reconstruction(ax):
    made, true = (line.get_ydata() for line in plot.reconstruction(interval(), torch.cos).lines)
    assert np.abs(made - true).max() < 0.1


def test_densities(ax):
    x = torch.rand(3000, 2) * torch.tensor([0.5, 1])
    joint = hd.Density(hd.ProductEncoder([interval(), interval()])).fit(x)
    image = plot.density(joint, ax=ax).collections[0].get_array()
    assert image[:, :40].mean() > 1.7 and image[:, 90:].max() < 0.01
    assert abs(plot.density(joint.marginal(0), ax=ax).lines[0].get_ydata().mean() - 1) < 0.02


def test_band(ax):
    x = torch.rand(1000)
    model = hd.RidgeRegressor(interval(), 10).fit(x, torch.randn(1000))
    heights = plot.band(model, ax=ax).collections[0].get_paths()[0].vertices[:, 1]
    assert abs(np.abs(heights).mean() - 1.96) < 0.15


def test_progress_bars_show_and_turn_off(monkeypatch, capsys):
    monkeypatch.setattr(_progress, "DELAY", 0)
    monkeypatch.setattr(_progress, "_enabled", True)
    for enabled in (True, False):
        hd.show_progress(enabled)
        hd.IterativeRegressor(interval(), epochs=2).fit([0.1, 0.5], [1, 2])
        assert ("epochs" in capsys.readouterr().err) == enabled
