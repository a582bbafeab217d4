"""Comparisons, and round trips through saved graphs."""

import io
import math

import pytest
import torch
from torch.testing import assert_close

D = 40_000  # Of encoders whose kernels are checked, with a noise of 1 / √D = 0.005.
NOISE = 4.5 / math.sqrt(D)
# The part of the zoo that a costly check runs on in the quick tests. The slow tests run the rest.
VARIED = (
    *("learnable", "sum", "structured_fourier", "finite_set", "signal", "graph"),
    *("real_transform", "head", "record_head", "frozen", "memory", "mixture"),
    *("joint_density", "generative", "ridge", "one_bit_ridge", "centroid", "iterative_classifier"),
)


def slow_except(quick, values):
    """The values as parameters of a test. Those that are not in `quick` are marked as slow."""
    assert any(value in quick for value in values)
    return [pytest.param(v, marks=() if v in quick else pytest.mark.slow) for v in values]


def over(zoo, quick=None):
    """Gives a test each `case` of a zoo. If `quick` names some, the others are marked as slow."""
    names = slow_except(quick or zoo, zoo)
    cases = [pytest.param(zoo[n], id=n, marks=name.marks) for n, name in zip(zoo, names)]
    return pytest.mark.parametrize("case", cases)


def same(actual, expected, tolerance=2e-5):
    scale = max(1.0, float(expected.detach().double().abs().max())) if expected.numel() else 1.0
    assert_close(actual, expected, atol=tolerance * scale, rtol=0)


def near(actual, expected, tolerance=NOISE):
    expected = torch.as_tensor(expected, dtype=actual.dtype).expand_as(actual)
    assert_close(actual, expected, atol=tolerance, rtol=0)


def exported(module, *args):
    return torch.export.export(
        module, args, dynamic_shapes=[{0: torch.export.Dim.DYNAMIC}] * len(args)
    )


def reloaded(script):
    file = io.BytesIO()
    torch.jit.save(script, file)
    file.seek(0)
    return torch.jit.load(file)
