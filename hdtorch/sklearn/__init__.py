"""Estimators that tune themselves, for scikit-learn. They need the `sklearn` extra."""

from hdtorch.sklearn import first_release as _first_release  # noqa: F401
from hdtorch.sklearn.base import load
from hdtorch.sklearn.classifier import HDClassifier
from hdtorch.sklearn.density import HDDensity
from hdtorch.sklearn.regressor import HDRegressor

__all__ = ["HDClassifier", "HDDensity", "HDRegressor", "load"]
