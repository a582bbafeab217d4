"""Bayesian optimisation as an Optuna sampler. Needs the `optuna` extra."""

from hdtorch.optuna.sampler import HDSampler

__all__ = ["HDSampler"]
