"""Units that may be mixed in one column."""

from collections.abc import Iterable

MULTIPLES = {"": 1.0, "k": 1e3, "m": 1e6, "mn": 1e6, "b": 1e9, "bn": 1e9}
MULTIPLES |= {"thousand": 1e3, "million": 1e6, "billion": 1e9, "lakh": 1e5, "crore": 1e7}
_FAMILIES = [
    {"mm": 1e-3, "cm": 0.01, "m": 1, "km": 1e3, "in": 0.0254, "ft": 0.3048, "mi": 1609.344}
    | {"meter": 1, "metre": 1, "inch": 0.0254, "inche": 0.0254, "feet": 0.3048, "mile": 1609.344},
    {"mg": 1e-3, "g": 1, "gram": 1, "kg": 1e3, "t": 1e6, "oz": 28.349523125, "lb": 453.59237},
    {"ml": 1e-3, "cl": 0.01, "dl": 0.1, "l": 1},
    {"m2": 1, "sqm": 1, "sq m": 1, "ha": 1e4, "km2": 1e6, "acre": 4046.8564224}
    | dict.fromkeys(("ft2", "sqft", "sq ft"), 0.09290304),
    {"km/h": 1, "kph": 1, "m/s": 3.6, "mph": 1.609344},
    {"day": 1, "week": 7, "wk": 7, "month": 30.4375, "mo": 30.4375, "year": 365.25, "yr": 365.25},
    {"b": 1, "byte": 1, "kb": 1e3, "mb": 1e6, "gb": 1e9, "tb": 1e12}
    | {"kib": 2**10, "mib": 2**20, "gib": 2**30, "tib": 2**40},
]


def singular(unit: str) -> str:
    unit = unit.rstrip(".")
    return unit[:-1] if len(unit) > 2 and unit[-1] == "s" and unit[-2].isalpha() else unit


def is_known(unit: str) -> bool:
    return any(unit in family for family in _FAMILIES) or unit in ("%", "°c", "°f")


def factors(units: Iterable[str], is_amount: bool) -> dict[str, float] | None:
    """Each unit's size in terms of the first, or None if they measure different things.

    A bare number is in the first unit. But in an amount of money, k and M are multipliers.
    """
    named = [unit for unit in units if unit]
    multiples = all(unit in MULTIPLES for unit in named)
    if multiples and (is_amount or not named or "k" in named):
        return dict(MULTIPLES)
    for family in _FAMILIES:
        if all(unit in family for unit in named):
            return {"": 1.0} | {unit: size / family[named[0]] for unit, size in family.items()}
    if len(named) == 1:
        return {"": 1.0, named[0]: 1.0}
    return dict(MULTIPLES) if multiples else None
