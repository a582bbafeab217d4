"""`python -m hdtorch`, with and without `--check`."""

import re
import sys

import pytest
import torch

import hdtorch as hd
from hdtorch import __main__, _check, backends
from tests.processes import forked


def test_the_report_covers_every_back_end_and_every_operator():
    code = "import runpy; runpy.run_module('hdtorch', run_name='__main__')"  # As -m does.
    report = forked(code, "--check").stdout
    assert re.search(rf"{hd.packed.backend()} +in use", report)
    assert all(re.search(rf"  {name} +(in use|not in use: \w)", report) for name in backends.NAMES)
    right = re.findall(r"^\| (\w+).* \| right \| [\d,]+ \| [\d,]+ \| [\d.,]+ \|$", report, re.M)
    assert set(right) == set(backends.OPERATORS)


def test_the_check_fails_on_a_wrong_bit_and_on_a_crash(monkeypatch, capsys):
    x = torch.ones(2, 64)
    trials = [
        _check.OperatorCase(name, name, args, x.clone)
        for name, args in [("pack", (x,)), ("sign", (x[0],))]
    ]
    monkeypatch.setattr(_check, "_trials", lambda device: trials)
    monkeypatch.setattr(backends.reference, "pack", lambda x: torch.tensor([[0], [4]]))
    monkeypatch.setattr(sys, "argv", ["hdtorch", "--check"])
    with pytest.raises(SystemExit, match="True"):
        __main__.main()
    printed = capsys.readouterr().out
    assert "| pack | WRONG in 1 of 2" in printed and "| sign | FAILED: ValueError" in printed
