"""Lets `torch.distributed.checkpoint` follow keys of a state dict that name no attribute."""

from typing import Any


class KeyPath:
    """A placeholder for the first part of such a key. Torch walks each key with `getattr`, only to
    look for wrapper modules, so it may answer to any public name."""

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return self
