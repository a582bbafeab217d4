"""How many components each term of a kernel gets."""

import math
from collections.abc import Sequence

from hdtorch.tuning.kernels import Component, Gaussian

MOST_DUAL = 12_000  # Up to this many rows the fit is dual, and D costs little.
# A primal fit costs D² a row. These are the operations for its floats, and the D of its bits.
_PRIMAL_OPERATIONS, _PRIMAL_BITS = 1e12, 10_240
_ENOUGH = 50  # With this many components a degree of freedom, more would gain under a percent.
_CROWDED = 0.15  # With more degrees of freedom a component, their noise calls for more α.


def _within(size: int, least: int, most: int) -> int:
    return min(max(size, least), most)


def allot(components: Sequence[Component], rows: int, dim: int | None) -> None:
    """Shares out `dim`, or sizes that suit the rows. Packed terms are cheap, and so get most."""
    packed = sum(not isinstance(c, Gaussian) for c in components)
    if rows <= MOST_DUAL:
        real = _within(4 * rows, least=1024, most=8192)
        bits = _within(64 * rows, least=4096, most=65_536)
    else:
        real = _within(int(math.sqrt(_PRIMAL_OPERATIONS / rows)), least=512, most=4096)
        real, bits = (real, _PRIMAL_BITS // packed) if packed else (2 * real, 0)
    sizes = [real if isinstance(c, Gaussian) else bits for c in components]
    for component, size in zip(components, sizes):
        component.dim = max(1, size * dim // sum(sizes)) if dim else size // 64 * 64 or 64


def trim(components: Sequence[Component]) -> None:
    """Takes away what a tuned term has no use for."""
    for c in components:
        c.dim = min(c.dim, 1024 * max(1, math.ceil(_ENOUGH * c.demand / 1024)))


def is_crowded(components: Sequence[Component]) -> bool:
    return any(c.demand > _CROWDED * c.dim for c in components)


def of_one_gaussian(rows: int) -> int:
    """For a kernel with no other term."""
    return _within(4 * rows, least=4096, most=16_384) if rows <= MOST_DUAL else 8192


def of_texts(rows: int) -> int:
    return 32_768 if rows <= MOST_DUAL else 16_384
