"""Comparisons, and round trips through saved graphs."""

import io
import math

import pytest
import torch
from torch.testing import assert_close

D = 40_000  # Of encoders whose kernels are checked, with a noise of 1 / √D = 0.005.
NOISE = 4.5 / math.sqrt(D)


def over(zoo):
    return pytest.mark.parametrize("case", zoo.values(), ids=zoo)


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
