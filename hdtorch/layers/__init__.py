"""Layers, and the base of the models. Import them from `hdtorch`."""
