"""Brings what was pickled by an earlier release up to date."""

from collections.abc import Callable
from typing import Any

Upgrade = Callable[[Any], None]
_UPGRADES: dict[type, Upgrade] = {}


def upgrades(*kinds: type) -> Callable[[Upgrade], Upgrade]:
    """The function runs on every instance that is unpickled or copied, old or new."""

    def register(function: Upgrade) -> Upgrade:
        _UPGRADES.update(dict.fromkeys(kinds, function))
        return function

    return register


def upgrade(unpickled: object) -> None:
    for kind in reversed(type(unpickled).__mro__):
        if kind in _UPGRADES:
            _UPGRADES[kind](unpickled)
