"""Domains, quadrature and the normalisation solver. Private."""
