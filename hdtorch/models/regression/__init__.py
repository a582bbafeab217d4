"""Regressors. Import them from `hdtorch`."""
