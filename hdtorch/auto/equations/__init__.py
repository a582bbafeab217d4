"""Solves differential equations by least squares on Fourier features. `solve.py` is the way in."""
