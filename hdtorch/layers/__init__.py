"""Layers, losses and memories. Import them from `hdtorch`."""
