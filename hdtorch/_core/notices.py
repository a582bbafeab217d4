"""Warnings that point at the user's own code."""

import inspect
import warnings

_BETWEEN = ("hdtorch.", "contextlib", "torch.utils._contextlib")


def warn_caller(message: str) -> None:
    """Warns at the line that called the library."""
    frame, depth = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").startswith(_BETWEEN):
        frame, depth = frame.f_back, depth + 1
    warnings.warn(message, stacklevel=depth)
