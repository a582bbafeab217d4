"""Estimators that tune themselves, for scikit-learn. Needs scikit-learn and pandas."""

from hdtorch._legacy import estimators as _first_release  # noqa: F401
from hdtorch.sklearn.classifier import HDClassifier
from hdtorch.sklearn.density import HDDensity
from hdtorch.sklearn.regressor import HDRegressor

__all__ = ["HDClassifier", "HDDensity", "HDRegressor"]
