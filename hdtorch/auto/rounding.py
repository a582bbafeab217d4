"""Finds floats that differ only by rounding. The multiples of epsilon here are judgements."""

import numpy as np

_DOUBLE = 256 * np.finfo(np.float64).eps  # What a long sum may be off by, relative to its size.
_SINGLE = float(np.finfo(np.float32).eps)


def levels(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The sorted distinct values, with 0.1 + 0.2 as 0.3 and NaN last, and each row's index."""
    distinct, places = np.unique(values + 0.0, return_inverse=True)
    whole = distinct == np.floor(distinct)
    close = np.diff(distinct) <= _DOUBLE / 16 * np.abs(distinct[1:])
    is_new = np.append(True, ~close | (whole[1:] & whole[:-1]))[: len(distinct)]
    return distinct[is_new], (is_new.cumsum() - 1)[places]


def is_constant(values: np.ndarray) -> bool:
    """Whether the values that are not NaN differ by rounding at most."""
    values = values[~np.isnan(values)]
    if len(values) == 0 or values.min() == values.max():
        return True
    width, size = values.max() - values.min(), np.abs(values).max()
    if size < 1e-9 and (np.frexp(values)[0] * 2**12 % 1 == 0).all():
        return True  # What cancellation leaves of zero has few bits; a small measurement has many.
    if width > 8 * _SINGLE * size or (values == np.floor(values)).all():
        return False
    # The doubles may have been float32. Then distinct values are whole float32 steps apart.
    return bool(width <= _DOUBLE * size or np.diff(np.unique(values)).min() > _SINGLE / 8 * size)
