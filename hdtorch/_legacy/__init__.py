"""Opens the pickles of earlier releases, which name classes by their paths and hold their
attributes as they were. Nothing else in the package knows of an old path or an old attribute.

`modules` serves torch modules, and `estimators` is imported with `hdtorch.sklearn`.
"""

import sys
from collections.abc import Callable
from types import ModuleType
from typing import Any

from hdtorch._state.upgrades import UPGRADES

Upgrade = Callable[[Any], None]


def serve(path: str, **classes: type) -> None:
    """Lets pickle find classes in a module that is gone, or that is imported and has lost them."""
    vars(sys.modules.setdefault(path, ModuleType(path))).update(classes)


def upgrades(*kinds: type) -> Callable[[Upgrade], Upgrade]:
    """The function runs on every instance that is unpickled or copied, old or new."""

    def register(upgrade: Upgrade) -> Upgrade:
        UPGRADES.update(dict.fromkeys(kinds, upgrade))
        return upgrade

    return register
