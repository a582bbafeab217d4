"""Keeps a module's tensors valid when they are saved, loaded, cast or averaged. Private."""
