import gc
import os

if "PYTEST_XDIST_WORKER" in os.environ:  # NumPy's BLAS reads this when it is imported.
    os.environ["OMP_NUM_THREADS"] = "1"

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


@pytest.hookimpl(wrapper=True)
def pytest_collection():
    """The imports make millions of lasting objects, which the garbage collector need not visit."""
    gc.disable()
    try:
        return (yield)
    finally:
        gc.freeze()
        gc.set_threshold(50_000)
        gc.enable()


def pytest_unconfigure():
    gc.unfreeze()  # Or Triton's bindings report leaks at exit.


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


@pytest.hookimpl(wrapper=True)
def pytest_runtest_call():
    try:
        return (yield)
    except Missing as missing:
        pytest.skip(str(missing))
