"""Classifiers. Import them from `hdtorch`."""
