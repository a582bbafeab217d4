"""Optuna's own tests of a sampler."""

import pytest
from optuna.testing import pytest_samplers as cases

from hdtorch.optuna import HDSampler
from tests.checks import slow_except


class TestSampler(
    cases.BasicSamplerTestCase, cases.RelativeSamplerTestCase, cases.SingleOnlySamplerTestCase
):
    @pytest.fixture(params=slow_except([0], [0, 10]))
    def sampler(self, request):
        return lambda: HDSampler(seed=0, n_startup_trials=request.param)

    @pytest.mark.parametrize(
        "second", slow_except([(20, 30)], [(0, 5), (0, 20), (20, 30)]), ids=str
    )
    def test_dynamic_range_objective(self, sampler, second):
        super().test_dynamic_range_objective(sampler, *second)
