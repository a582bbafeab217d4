"""Warnings about a table and its columns."""

import inspect
import itertools
import warnings
from collections.abc import Hashable, Iterable


def warn(label: Hashable, message: str) -> None:
    warn_caller(f"column {label!r}: {message}")


def warn_caller(message: str) -> None:
    """Warns at the line that called the library."""
    frame, depth = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").startswith(("hdtorch.", "contextlib")):
        frame, depth = frame.f_back, depth + 1
    warnings.warn(message, stacklevel=depth)


def some(values: Iterable[object], most: int = 3) -> str:
    """The first few, for a message."""
    shown = [repr(value) for value in itertools.islice(values, most + 1)]
    return ", ".join(shown[:most]) + ", …" * (len(shown) > most)
