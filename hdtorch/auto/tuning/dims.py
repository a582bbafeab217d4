"""How many components each term of a kernel gets."""

import math
from collections.abc import Sequence

from hdtorch.auto.tuning.kernels import Component

MOST_EXACT = 2500  # At 2,900 rows, conjugate gradients were faster on five sets, and as accurate.
# With more independent rows of a table's labels, minimising their cross-entropy gains more than an
# exact fit does. This was judged on the training rows of six tables.
MOST_EXACT_LABELS = 1200
# Budgets for the encoded rows, in bytes: the floats, each packed term, and signals or images.
_FLOAT_BYTES, _PACKED_BYTES, _WINDOW_BYTES = 3e8, 4e8, 1.2e9
_MOST_WEIGHTS = 1 << 20  # Of a model, which then takes 4 MB.
# Components for each degree of freedom, beyond which more gain about a percent. Trials on training
# rows showed 50 for tables of under 10,000 rows. Beyond `_FEW_ROWS` it falls towards the other two.
_ENOUGH, _ENOUGH_FLOATS, _ENOUGH_BITS, _FEW_ROWS = 50, 3, 9, 7000
# A term is crowded if it has more degrees of freedom for each component. Their noise then calls for
# a greater α, or for more of them. This was judged on kin8nm's training rows.
_CROWDED = 0.15
_MOST_DOUBLED = 50_000  # Rows. On a million, twice the floats took 2 GB and lowered no error.


def _within(size: float, least: int, most: int) -> int:
    return int(min(max(size, least), most))


def allot(components: Sequence[Component], rows: int, dim: int | None) -> None:
    """Shares out `dim`, or sizes that suit the rows. Packed terms are cheap, and so get most."""
    real = _within(min(4 * rows, _FLOAT_BYTES / 4 / rows), least=512, most=8192)
    bits = _within(64 * rows, least=4096, most=of_bits(rows))
    sizes = [bits if c.is_packed else real for c in components]
    for component, size in zip(components, sizes):
        component.dim = max(1, size * dim // sum(sizes)) if dim else size // 64 * 64 or 64


def fill(components: list[Component], dim: int) -> None:
    """Makes the total exactly `dim`, which `allot` misses by rounding."""
    del components[dim:]
    while excess := sum(c.dim for c in components) - dim:
        largest = max(components, key=lambda c: c.dim)
        largest.dim = max(largest.dim - excess, 1)


def trim(components: Sequence[Component], rows: int, outputs: int) -> None:
    """Cuts each term to what its degrees of freedom need. A crowded real one may double."""
    may_double = outputs == 1 and MOST_EXACT < rows <= _MOST_DOUBLED
    for c in components:
        if may_double and not c.is_packed and is_crowded([c]):
            c.dim *= 2
        enough = _ENOUGH_BITS if c.is_packed else _ENOUGH_FLOATS
        if outputs > 1:
            enough = _ENOUGH
        enough = _within(_ENOUGH * (_FEW_ROWS / rows) ** 5, enough, _ENOUGH)
        least = 4096 if c.is_packed else 1024
        c.dim = min(c.dim, max(least, 512 * math.ceil(enough * c.demand / 512)))
    room = _MOST_WEIGHTS / outputs
    # A float does more than a bit, so the floats have first call on half the room.
    for is_packed, share in ((False, 0.5), (True, 1.0)):
        group = [c for c in components if c.is_packed == is_packed]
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
