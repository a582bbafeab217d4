"""The distinct cells of a column, the marks for a missing value, and what makes two cells alike."""

import datetime
import decimal
import numbers
import re
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd

# These mean "missing" in any column. The last are a spreadsheet's errors.
_BLANK = re.compile(
    r"|\?+|n/a|nan|nat|null|<na>|<null>|\(null\)|\(blank\)|\\n|#n/a|#na|#name\?|#+|#[a-z/0_]+!"
)
# Among numbers and times these mean the same, but they may be names of categories.
_NO_VALUE = re.compile(
    r"[-–—−.…*_/]+|n\.? ?[ad]\.?|n/d|none|nil|missing|unknown|unk|undefined|error|empty|blank|tbd"
    r"|no data|not (available|applicable|known)|0000-00-00( 00:00:00)?"
)
_DIGITS = re.compile(r"[-+]?\d{1,15}(\.\d*)?")


@dataclass
class Cells:
    """A column as its distinct values, so that each is read once."""

    values: list[Any]
    places: np.ndarray  # Each row's index into `values`; −1 for NaN, None and the like.

    @classmethod
    def of(cls, column: pd.Series) -> "Cells":
        try:
            places, values = pd.factorize(column)
        except TypeError:  # Lists and dicts have no hash.
            hashable = column.map(lambda v: v if pd.api.types.is_hashable(v) else str(v))
            places, values = pd.factorize(hashable)
        return cls(list(values), places)

    def totals(self, weights: np.ndarray | None = None) -> np.ndarray:
        """The weight of each value's rows."""
        return np.bincount(self.places + 1, weights, len(self.values) + 1)[1:]

    def spread(self, results: Any, missing: float = np.nan) -> np.ndarray:
        """From a result for each value to one for each row."""
        results = np.asarray(results, dtype=np.float64)
        return np.concatenate([results, np.full((1, *results.shape[1:]), missing)])[self.places]

    def count_missing(self, is_missing: Iterable[bool]) -> dict[str, int]:
        """The number of rows with NaN, and with each value that `is_missing` marks."""
        counts = Counter({"NaN": int((self.places < 0).sum())})
        for value, count in compress(zip(self.values, self.totals()), is_missing):
            counts[as_text(value)] += int(count)
        return {cell: count for cell, count in counts.items() if count}


def group_by(indices: Iterable[int], key: Callable[[int], Hashable]) -> dict[Any, list[int]]:
    groups = defaultdict(list)
    for i in indices:
        groups[key(i)].append(i)
    return groups


def is_number(value: Any) -> bool:
    kinds = numbers.Real | decimal.Decimal | np.bool_
    return isinstance(value, kinds) and not isinstance(value, np.timedelta64)


def as_text(value: Any) -> str:
    if isinstance(value, str):  # The commonest case, first for speed.
        return str(value)
    if isinstance(value, bytes):
        return value.decode(errors="replace")
    if isinstance(value, datetime.timedelta | np.timedelta64):
        return str(pd.Timedelta(value))
    return str(value)


def exact(value: Any) -> str:
    """A cell as it is spelled. But 1, 1.0 and "1" match, since dtypes differ between batches."""
    if isinstance(value, numbers.Real) and float(value).is_integer():
        return str(int(value))  # type: ignore[call-overload]
    return str(value)


def tidy(value: Any) -> str:
    """A cell's text without stray spaces, in Unicode's normal form NFKC."""
    text = as_text(value)
    if not text.isascii():
        text = unicodedata.normalize("NFKC", text).replace("\ufeff", "").replace("\u200b", "")
    return " ".join(text.split())


def fold(value: Any) -> str:
    """A cell's tidy text, case-folded."""
    text = tidy(value).casefold()
    # Turkish İ folds to an i with a second dot.
    return text if text.isascii() else unicodedata.normalize("NFC", text.replace("i\u0307", "i"))


def canonical(value: Any) -> str:
    """A cell's folded text, with numbers normalised: "02134", "2134.0" and 2134 match."""
    text = fold(value)
    return exact(float(text)) if _DIGITS.fullmatch(text) else text


def has_digit(text: str) -> bool:
    return any(map(str.isdigit, text))


def is_blank(value: Any) -> bool:
    return not is_number(value) and _BLANK.fullmatch(fold(value)) is not None


def is_no_value(text: str) -> bool:
    """Whether a folded cell means "missing" in a column of numbers or times."""
    return bool(_BLANK.fullmatch(text) or _NO_VALUE.fullmatch(text))
