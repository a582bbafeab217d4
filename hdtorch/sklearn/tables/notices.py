"""Warnings about a table and its columns."""

import itertools
from collections.abc import Hashable, Iterable

from hdtorch._core.notices import warn_caller


def warn(label: Hashable, message: str) -> None:
    warn_caller(f"column {label!r}: {message}")


def some(values: Iterable[object], most: int = 3) -> str:
    """The first few, for a message."""
    shown = [repr(value) for value in itertools.islice(values, most + 1)]
    return ", ".join(shown[:most]) + ", …" * (len(shown) > most)
