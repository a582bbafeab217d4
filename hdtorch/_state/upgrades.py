"""Brings what was pickled by an earlier release up to date."""

from collections.abc import Callable
from typing import Any

# For a class, what upgrades an older pickle of it. `hdtorch._legacy` fills this in.
UPGRADES: dict[type, Callable[[Any], None]] = {}


def upgrade(unpickled: object) -> None:
    for kind in reversed(type(unpickled).__mro__):
        if kind in UPGRADES:
            UPGRADES[kind](unpickled)
