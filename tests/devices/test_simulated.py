import pytest

from tests.checks import slow_except
from tests.processes import forked_pytest


@pytest.mark.parametrize("part", slow_except(["not slow"], ["not slow", "slow"]))
def test_everything_runs_on_a_simulated_device(part):
    forked_pytest("tests/devices/checks.py", "-m", part)
