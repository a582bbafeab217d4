"""Optuna's own tests of a sampler."""

import pytest
from optuna.testing import pytest_samplers as cases

from hdtorch.optuna import HDSampler


class TestSampler(
    cases.BasicSamplerTestCase, cases.RelativeSamplerTestCase, cases.SingleOnlySamplerTestCase
):
    @pytest.fixture(params=[0, 10])
    def sampler(self, request):
        return lambda: HDSampler(seed=0, n_startup_trials=request.param)
