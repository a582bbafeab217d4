import sys

import pytest

from tests.support import run


@pytest.mark.parametrize(
    "part", ["not estimators", pytest.param("estimators", marks=pytest.mark.slow)]
)
def test_everything_runs_on_a_simulated_device(part):
    command = ["-m", "pytest", "-q", "--tb=short", "tests/devices/checks.py", "-k", part]
    assert " passed" in run([sys.executable, *command]).stdout
