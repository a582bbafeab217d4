import os

import pytest
import torch
from hypothesis import HealthCheck, settings

from benchmarks.data import Missing

# Collecting their doctests would give every test a simulated accelerator.
collect_ignore = ["devices/checks.py", "devices/simulated.py"]
settings.register_profile(
    "quick",
    derandomize=True,
    deadline=None,
    max_examples=15,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("quick")
if "PYTEST_XDIST_WORKER" in os.environ:
    torch.set_num_threads(1)
    os.environ["OMP_NUM_THREADS"] = "1"


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


@pytest.hookimpl(wrapper=True)
def pytest_runtest_call():
    try:
        return (yield)
    except Missing as missing:
        pytest.skip(str(missing))
