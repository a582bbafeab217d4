"""Columns of free text, and telling them from identifiers."""

import re
import unicodedata
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
import pandas as pd
import torch

from hdtorch.encoders.ngram import CODE_POINTS, NGramEncoder
from hdtorch.sklearn.tables.cells import Cells, as_text, fold, is_blank
from hdtorch.sklearn.tables.column import Column, Reading
from hdtorch.sklearn.tables.notices import warn

# A word, or one character of a script that puts no spaces between words.
_WORD = re.compile(r"[\u0e00-\u0eff\u3040-\u30ff\u3400-\u9fff]|(?<!\S)\W?[^\W\d_]{2,}\W{0,2}(?!\S)")
# One decimal number or fraction; a day and a year around a word; or a date with more beside it.
_MEASURED = re.compile(
    r"\D*\d+[.,/]\d+\D*|\D*\d\d?\W+[^\W\d]+\W+(19|20)\d\d\b.*|\D*(19|20)\d\d[-/.][01]\d[-/.][0-3]\d\b.*"
)
# These limits are judgements that bound memory and time.
_MOST_CHARACTERS, _MOST_TOKENS = 8192, 1 << 26  # In a cell, and in all of a training column.
_MOST_EXAMINED = 1000  # Distinct cells, on which the kind of a column is judged.


@dataclass
class Text(Column):
    """A text becomes its code points, padded with −1 to a fixed length."""

    folded: bool = True
    length: int = 0

    def prepared(self, column: pd.Series) -> Cells:
        """The column's distinct texts, normalised and sorted. A missing one is empty."""
        cells = Cells.of(column)
        texts = ["" if is_blank(value) else prepare(value, self.folded) for value in cells.values]
        distinct = sorted({"", *texts})
        code_of = {text: code for code, text in enumerate(distinct)}
        return Cells(distinct, np.array([*map(code_of.get, texts), 0], np.int64)[cells.places])

    def strings(self, column: pd.Series) -> list[str]:
        """The whole texts, as they are read."""
        cells = self.prepared(column)
        return [cells.values[i] for i in cells.places.tolist()]

    def convert(self, column: pd.Series) -> np.ndarray:
        cells = self.prepared(column)
        if max(map(len, cells.values)) > self.length:
            warn(self.label, f"only the first {self.length} characters of a text are read")
        found = tokens([text[: self.length] for text in cells.values]).numpy()
        padded = np.pad(found, [(0, 0), (0, self.length - found.shape[1])], constant_values=-1)
        return cells.spread(padded)


def prepare(value: Any, folded: bool) -> str:
    return fold(value) if folded else unicodedata.normalize("NFC", as_text(value)).strip()


def tokens(texts: Sequence[str]) -> torch.Tensor:
    return NGramEncoder(CODE_POINTS, 1, 1, seed=0).tokenize(texts)


def median_words(names: Sequence[str]) -> float:
    return float(np.median([len(_WORD.findall(text)) for text in thinned(names)]))


def is_long(values: Sequence[Any]) -> bool:
    """Whether these cells are sentences rather than names."""
    return len(values) > 0 and np.median([len(fold(value)) for value in thinned(values)]) >= 40


def is_serial(names: Sequence[str]) -> bool:
    """Whether cells differ in little but their digits, as in "order no. 17"."""
    patterns = {re.sub(r"\d+", "", text) for text in thinned(names)}
    return len(patterns) <= 3 and median_words(names) < 5


def seems_measured(names: Sequence[str]) -> bool:
    """Whether cells look like numbers or dates in a spelling that is not known."""
    return np.mean([_MEASURED.fullmatch(text) is not None for text in thinned(names)]).item() > 0.5


class TextProbe(Protocol):
    """Answers what only a fitted model can. The caller supplies it, as this package fits none."""

    def __init__(self, cells: Cells, targets: np.ndarray, weights: np.ndarray) -> None: ...

    def finds_signal(self) -> bool:
        """Whether the cells, read as text, help to predict the targets."""

    def needs_case(self) -> bool:
        """Whether they help more with their letter case kept."""


def learn(label: Hashable, cells: Cells, folded: bool) -> Text:
    lengths = [len(prepare(value, folded)) for value in cells.values]
    # Room for longer texts to come, but not for one giant among short ones.
    length = min(2 * max(lengths), 8 * int(np.quantile(lengths, 0.9)) + 256)
    length = min(max(length, 64), _MOST_CHARACTERS, max(_MOST_TOKENS // len(lengths), 128))
    missing = cells.count_missing(map(is_blank, cells.values))
    return Text(Reading(label, "text", describe(folded), missing), folded, length)


def describe(folded: bool) -> str:
    return "n-grams, case-folded" if folded else "n-grams, with letter case"


def thinned(values: Sequence[Any]) -> Sequence[Any]:
    """An evenly spaced sample of at most `_MOST_EXAMINED` values."""
    return values[:: len(values) // _MOST_EXAMINED + 1]
