"""Numbers as people spell them: separators, signs, currencies and units.

pandas reads a decimal mark and a separator that it is told, but cannot find them, and it takes any
misplaced separator: to it "1,5" is 15.
"""

import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from hdtorch.sklearn.tables import units
from hdtorch.sklearn.tables.notices import some

_CURRENCY = (
    r"[a-z]{0,2}\$|[¢£¤¥֏৳฿\u20a0-\u20bf]|usd|eur|gbp|chf|jpy|cny|rmb|inr|cad|aud|nzd|sek|nok|dkk"
    r"|pln|czk|huf|brl|mxn|zar|rub|krw|sgd|hkd|kr\.?|rs\.?|rp|zł|kč|円|元"
)
_NUMERAL = re.compile(
    rf"""(?P<sign>[-+(']?)\ ?(?:(?P<before>{_CURRENCY})\ ?)?(?P<inner>[-+(]?)
    (?P<digits>\d(?:[\d.,'\ ]*\d)?\.?|[.,]\d+)(?P<exponent>e[-+]?\d+)?\ ?
    (?P<unit>(?:[%‰°"'/]|[^\W\d_])[\w/°.]{{0,11}}(?:\ [^\W\d_][\w/.]{{0,7}}){{0,2}}?)??
    \ ?(?P<after>{_CURRENCY})?(?P<close>[-)]?)""",
    re.VERBOSE,
)
# A fast path for the commonest cells. It leaves out a point before three digits, as ambiguous.
_BARE = re.compile(r"-?([0-9]{1,30}(\.(?![0-9]{3}$)[0-9]+)?)")
_TYPOGRAPHY = str.maketrans("−–’", "--'")
_WRAPPING = re.compile(r'^=?"(.*)"$|(?<=\d)[.,]--?')  # Stray quotes, and the dash for no cents.
# Indian numbers have groups of two before the last one.
_GROUPED = {
    mark: re.compile(rf"(\d*|[1-9]\d{{0,2}}([{other}' ])(\d{{2,3}}\2)*\d{{3}})(\{mark}\d*)?")
    for mark, other in (".,", ",.")
}


class Numeral(NamedTuple):
    """One cell, with its value under each decimal mark: NaN if that mark does not fit it."""

    with_point: float
    with_comma: float
    digits: str = ""
    currency: str = ""
    unit: str = ""


def split(text: str) -> Numeral | None:
    """The parts of a folded cell, or None if it is no number in any spelling."""
    if found := _BARE.fullmatch(text):
        return Numeral(float(text), np.nan if found[2] else float(text), found[1])
    text = _WRAPPING.sub(r"\1", text.translate(_TYPOGRAPHY))
    if not (found := _NUMERAL.fullmatch(text)):
        return None
    signs = found["sign"].strip("'") + found["inner"] + found["close"]
    if signs not in ("", "+", "-", "()"):
        return None
    sign, values = "-" if signs in ("-", "()") else "", []
    for mark in ".,":
        plain = "nan"
        if _GROUPED[mark].fullmatch(found["digits"]):
            plain = re.sub(rf"[^\d{mark}]", "", found["digits"]).replace(",", ".")
            plain += found["exponent"] or ""
        values.append(float(sign + plain))
    if not np.isfinite(values).any():
        return None
    currency, unit = found["before"] or found["after"] or "", units.singular(found["unit"] or "")
    return Numeral(values[0], values[1], found["digits"], currency, unit)


@dataclass
class NumberSpelling:
    """One column's way of writing numbers."""

    mark: str = ""  # The decimal mark; empty if training did not show it.
    currencies: list[str] = field(default_factory=list)
    factors: dict[str, float] = field(default_factory=lambda: {"": 1.0})  # The size of each unit.
    description: str = ""

    def value(self, numeral: Numeral | None) -> float:
        """NaN for a cell that is not spelled this way."""
        if numeral is None or (numeral.currency and numeral.currency not in self.currencies):
            return np.nan
        point, comma = numeral.with_point, numeral.with_comma
        if self.mark:
            value = point if self.mark == "." else comma
        elif np.isnan(point):
            value = comma
        else:  # 1.234 is read as Python reads it, but 1,234 is ambiguous.
            value = point if np.isnan(comma) or "," not in numeral.digits else np.nan
        return value * self.factors.get(numeral.unit, np.nan)


class Guess(NamedTuple):
    spelling: NumberSpelling
    doubts: list[str]  # Warnings to give if the column is read this way.


def guess(numerals: Sequence[Numeral], weights: np.ndarray) -> Guess:
    """The spelling that reads the most of these distinct cells."""
    mark, doubts = _decimal_mark(numerals)
    currency_shares, unit_shares = defaultdict[str, float](float), defaultdict[str, float](float)
    for numeral, share in zip(numerals, weights / (weights.sum() or 1)):
        currency_shares[numeral.currency] += share
        unit_shares[numeral.unit] += share
    currencies, named = (
        sorted(filter(None, shares), key=lambda key: (-round(shares[key], 9), key))
        for shares in (currency_shares, unit_shares)
    )
    is_amount = bool(currencies) or unit_shares[""] > 0.1
    # If a rare unit does not go with the others, its cells stay unread.
    common = [unit for unit in named if unit_shares[unit] > 0.02]
    factors = units.factors(named, is_amount) or units.factors(common, is_amount)
    if factors is None and all(map(units.is_known, common)):
        factors = dict.fromkeys(["", *common], 1.0)
        doubts.append(f"it mixes the units {some(common)}; its numbers are taken as they stand")
    if len(currencies) > 1:
        doubts.append(f"it mixes {some(currencies)}; its amounts are taken as they stand")
    factors = factors or {"": 1.0}
    separators = {c for numeral in numerals for c in numeral.digits if c in ".,' "}
    words = [
        {".": "decimal point", ",": "decimal comma"}[mark] if mark in separators else "",
        *(f"{c!r} between thousands" for c in sorted(separators - {mark}) if mark or c in "' "),
        "in " + ", ".join(currencies) if currencies else "",
        next((f"in {unit}" for unit in named if factors.get(unit) == 1), ""),
        *(f"{unit} × {factors[unit]:g}" for unit in named if factors.get(unit, 1) != 1),
    ]
    description = ", ".join(filter(None, words)) or "digits"
    return Guess(NumberSpelling(mark, currencies, factors, description), doubts)


def _decimal_mark(numerals: Sequence[Numeral]) -> tuple[str, list[str]]:
    """The mark, or "" if no cell shows it; and a warning if it is a guess."""
    for_point = sum(np.isnan(numeral.with_comma) for numeral in numerals)
    for_comma = sum(np.isnan(numeral.with_point) for numeral in numerals)
    either = [n for n in numerals if abs(n.with_point - n.with_comma) > 0]
    if for_point or for_comma or not either:
        return "," if for_comma > for_point else "." if for_point else "", []
    # Every separator has three digits after it. Beside a plain 950 they are probably thousands,
    # since a column with three decimals would have 950.000.
    thousands = len(either) >= 5 and any(numeral.digits.isdecimal() for numeral in numerals)
    example = either[0]
    if "," in example.digits and not thousands:
        doubt = f"{example.digits!r} may have a decimal comma; it is read as {example.with_point:g}"
        return ".", [doubt]
    if "," not in example.digits and thousands:
        doubt = f"{example.digits!r} may have a decimal point; it is read as {example.with_comma:g}"
        return ",", [doubt]
    return ".", []
