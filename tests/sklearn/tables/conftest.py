import warnings

import pytest

from hdtorch.auto.tuning import likelihood


@pytest.fixture(autouse=True)
def no_stray_warnings():
    """A column that is read rightly is read in silence."""
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "column|no column")
        warnings.filterwarnings("error", category=RuntimeWarning)
        warnings.filterwarnings(
            "error", category=DeprecationWarning, module="hdtorch.sklearn.tables"
        )
        yield


@pytest.fixture
def hasty(monkeypatch):
    """For tests of what a fit is given, and not of what it learns."""
    monkeypatch.setattr(likelihood, "_STEPS", 6)
