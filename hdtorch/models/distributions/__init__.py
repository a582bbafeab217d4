"""Densities and what can be done with them. Import them from `hdtorch`."""
