"""What setup.py decides to build."""

import runpy
import sys
from pathlib import Path

import pytest
import torch

from tests.support import ROOT

KNOWN = [75, 80, 86, 89, 90, 100, 120]


@pytest.fixture
def setup(monkeypatch):
    monkeypatch.chdir(ROOT)
    monkeypatch.delenv("TORCH_CUDA_ARCH_LIST", raising=False)
    return runpy.run_path("setup.py")


def with_gpus(folder, monkeypatch, *capabilities):
    (tool := folder / "nvidia-smi").write_text(f"#!/bin/sh\necho {' '.join(capabilities)}\n")
    tool.chmod(0o755)
    monkeypatch.setenv("PATH", str(folder))


@pytest.mark.parametrize(
    "gpus, expected",
    [
        ((), "75 80 86 89 90 100 120+PTX"),
        (("8.6", "8.6"), "86+PTX"),
        (("9.0", "7.0", "8.0"), "80 90+PTX"),
        (("11.0",), "100+PTX"),
    ],
)
def test_it_builds_for_the_gpus_that_are_there(setup, tmp_path, monkeypatch, gpus, expected):
    with_gpus(tmp_path, monkeypatch, *gpus)
    assert setup["targets"](KNOWN) == expected.split()


def test_a_list_overrules_them_and_old_gpus_get_no_library(setup, tmp_path, monkeypatch):
    with_gpus(tmp_path, monkeypatch, "7.0")
    with pytest.raises(setup["Skip"], match=r"7\.5"):
        setup["targets"](KNOWN)
    monkeypatch.setenv("TORCH_CUDA_ARCH_LIST", "Ampere;9.0a 12.0+PTX")
    assert setup["targets"](KNOWN) == ["80", "86", "90a", "120+PTX"]


def test_an_isolated_build_follows_the_users_torch(setup, tmp_path, monkeypatch):
    fetched = setup["Torch"](tmp_path / "pip-build-env-x/torch", "99.0")
    fetched.root.mkdir(parents=True)
    (fetched.root / "__init__.py").touch()
    monkeypatch.setenv("PYTHONPATH", str(fetched.root.parent))
    assert setup["users_torch"](fetched) == (Path(torch.__file__).parent, torch.version.cuda)
    monkeypatch.setattr(sys, "executable", "false")  # As a Python with no torch does, it fails.
    assert setup["users_torch"](fetched) == fetched
