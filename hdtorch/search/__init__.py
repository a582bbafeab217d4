"""Bayesian optimisation behind `hdtorch.optuna`: the space, the model and the proposal. Private."""
