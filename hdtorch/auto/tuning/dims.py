"""How many components each term of a kernel gets."""

import math
from collections.abc import Sequence

from hdtorch.auto.tuning.kernels import Component, Gaussian

MOST_EXACT = 3000  # Up to this many rows the fit is exact, and D costs little.
# Of the encoded rows, in bytes: floats, and the bits of each packed term.
_FLOAT_BYTES, _PACKED_BYTES = 3e8, 4e8
_WINDOW_BYTES = 1.2e9  # The same for signals and images, which have one term.
_MOST_WEIGHTS = 1 << 20  # Of a model.
# With this many components a degree of freedom, more would gain about a percent.
_ENOUGH, _ENOUGH_FLOATS, _ENOUGH_BITS = 50, 3, 6
_FEW_ROWS = 7000  # Beyond these, the first of those figures falls towards the other two.
_CROWDED = 0.15  # With more degrees of freedom a component, their noise calls for more α.
_MOST_DOUBLED = 50_000  # Rows. With more, twice the floats would cost gigabytes.


def _within(size: float, least: int, most: int) -> int:
    return int(min(max(size, least), most))


def allot(components: Sequence[Component], rows: int, dim: int | None) -> None:
    """Shares out `dim`, or sizes that suit the rows. Packed terms are cheap, and so get most."""
    real = _within(min(4 * rows, _FLOAT_BYTES / 4 / rows), least=512, most=8192)
    bits = _within(64 * rows, least=4096, most=of_bits(rows))
    sizes = [real if isinstance(c, Gaussian) else bits for c in components]
    for component, size in zip(components, sizes):
        component.dim = max(1, size * dim // sum(sizes)) if dim else size // 64 * 64 or 64


def trim(components: Sequence[Component], rows: int, outputs: int) -> None:
    """Takes away what a tuned term has no use for. Crowded floats may double instead."""
    may_double = outputs == 1 and MOST_EXACT < rows <= _MOST_DOUBLED
    for c in components:
        if may_double and isinstance(c, Gaussian) and is_crowded([c]):
            c.dim *= 2
        enough = _ENOUGH_FLOATS if isinstance(c, Gaussian) else _ENOUGH_BITS
        if outputs > 1:
            enough = _ENOUGH
        enough = _within(_ENOUGH * (_FEW_ROWS / rows) ** 5, enough, _ENOUGH)
        least = 1024 if isinstance(c, Gaussian) else 4096
        c.dim = min(c.dim, max(least, 512 * math.ceil(enough * c.demand / 512)))
    room = _MOST_WEIGHTS / outputs
    # A float does more than a bit, so the floats have first call on half the room.
    for is_float, share in ((True, 0.5), (False, 1.0)):
        group = [c for c in components if isinstance(c, Gaussian) == is_float]
        if (excess := sum(c.dim for c in group) / max(share * room, 1)) > 1:
            for c in group:
                c.dim = max(int(c.dim / excess) // 64 * 64, 1024)
        room -= sum(c.dim for c in group)


def is_crowded(components: Sequence[Component]) -> bool:
    return any(c.demand > _CROWDED * c.dim for c in components)


def of_one_gaussian(rows: int) -> int:
    """For a kernel with no other term."""
    least = 1024 if rows > MOST_EXACT else 4096
    return _within(min(4 * rows, _FLOAT_BYTES / 4 / rows), least, most=16_384) // 64 * 64


def of_bits(rows: int) -> int:
    """The most that a packed term gets."""
    return _within(8 * _PACKED_BYTES / rows, least=4096, most=65_536)


def of_windows(rows: int) -> int:
    """For signals or images."""
    return _within(_WINDOW_BYTES / 4 / rows, least=2048, most=10_240) // 64 * 64
