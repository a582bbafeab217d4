"""Lets `torch.distributed.checkpoint` follow keys of a state dict that name no attribute."""

from typing import Any


class KeyPath:
    """Stands for what lies under such a key. Torch walks each key with `getattr`, only to find the
    wrappers among the modules on its way, and so any further name will do."""

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return self
