"""From a user's seed to the 64-bit streams of the encoders."""

import hashlib

import torch

from hdtorch._core.inputs import as_count


def draw(source: torch.Generator | None = None) -> int:
    """A new seed, by default from torch's own generator."""
    return int(torch.randint(1 << 62, (), generator=source, device="cpu"))


def stream(seed: int | None, kind: str) -> int:
    """A signed 64-bit seed that is independent of every other seed's and kind's."""
    if seed is None:
        seed = draw()
    seed = as_count(seed, "seed", -(1 << 63), 1 << 64)
    digest = hashlib.sha256(f"{kind}:{seed}".encode()).digest()
    return int.from_bytes(digest[:8], "little", signed=True)


def generator(seed: int) -> torch.Generator:
    return torch.Generator().manual_seed(seed)
