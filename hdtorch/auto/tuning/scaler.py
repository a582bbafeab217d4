"""From a table's numbers to columns on one scale."""

from collections.abc import Container, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from hdtorch._core.state.roles import Roles
from hdtorch._module import Module
from hdtorch.auto.observations import Field, Observations
from hdtorch.auto.rounding import is_constant
from hdtorch.auto.tuning import curves

_MOST_LEVELS = 24  # Categories of one column that get a flag each. A judgement: it covers hours.
_MISSING = -1.0  # The mark of a flag for missing values. Any other is the code that it flags.


class Feature(NamedTuple):
    """Where one column of the table stands among the scaled ones."""

    place: int  # Of a column that tells its values apart.
    is_code: bool
    inputs: Sequence[int]  # The places of its number or of its flags.


class ScaledColumns(NamedTuple):
    """What the scaled columns are."""

    numbers: int  # The first so many are numbers and flags.
    symbols: dict[int, int]  # The place and the count of each code that flags do not cover.
    texts: list[range]
    features: list[Feature]
    width: int


class Scaler(Module):
    """Maps [n, F], with NaN for missing values and integer codes for categories, to finite columns.

    These come in three groups. Numbers are standardised along a curve each, which is a line
    for the columns in `straight`. Flags mark missing values and the commonest categories. Last come
    codes: of the columns that have more categories than flags, or with `codes_all` more than two,
    and then of the characters of texts.
    """

    __jit_ignored_attributes__ = ["layout"]
    _roles, _has_header = Roles(constant=("numbers", "flagged", "coded", "marks")), False
    numbers: Tensor
    knots: Tensor
    scores: Tensor
    flagged: Tensor
    marks: Tensor
    coded: Tensor

    def __init__(
        self, data: Observations, codes_all: bool = False, straight: Container[int] = ()
    ) -> None:
        super().__init__()
        x, numbers, lines, flagged, marks, coded = data.x, [], [], [], [], []
        uncovered = []
        for field in (field for field in data.fields if not field.tokens):
            column = x[:, field.start]
            known = ~column.isnan()
            if field.levels:
                counts = column.long().bincount(data.repeats)
                ranked = counts.argsort(descending=True, stable=True)[: counts.count_nonzero()]
                common = ranked[:_MOST_LEVELS].tolist() if len(ranked) > 1 else []
                marks += common
                flagged += [field.start] * len(common)
                coded += [field] * (len(ranked) > (2 if codes_all else _MOST_LEVELS))
                uncovered += [field] * (len(ranked) > _MOST_LEVELS)
                continue
            if known.any() and not known.all():
                flagged.append(field.start)
                marks.append(_MISSING)
            if not is_constant(column.numpy()):
                numbers.append(field.start)
                is_straight = field.start in straight
                lines.append(curves.standardising(column[known], data.repeats[known], is_straight))
        if not numbers and not flagged:  # Nothing varies, but an encoder needs a column.
            flagged, marks = [0], [_MISSING]
        texts = [field for field in data.fields if field.tokens]
        places = [field.start + i for field in coded + texts for i in range(field.tokens or 1)]
        for name, values in (("numbers", numbers), ("flagged", flagged), ("coded", places)):
            self._set_constants(**{name: torch.tensor(values, dtype=torch.int64)})
        knots, scores = curves.stacked(lines)
        self.register_buffer("knots", knots.clone())
        self.register_buffer("scores", scores.clone())
        self._set_constants(marks=x.new_tensor(marks))
        self.width = x.shape[1]
        self.layout = _layout(data.fields, numbers + flagged, places, uncovered)

    def forward(self, x: Tensor) -> Tensor:
        if x.dim() != 2 or (not torch.jit.is_tracing() and x.shape[1] != self.width):
            raise ValueError(f"x must be rows of {self.width} columns, as to_tensor makes them")
        x = x.to(self.knots.dtype)
        values = x.index_select(1, self.numbers)
        scaled, _ = curves.interpolate(values, self.knots, self.scores, self._portable)
        scaled = torch.where(values.isnan(), torch.zeros_like(scaled), scaled)
        marked = x.index_select(1, self.flagged)
        flags = torch.where(self.marks < 0, marked.isnan(), marked == self.marks).to(x.dtype)
        return torch.cat([scaled, 2 * flags, x.index_select(1, self.coded)], 1)


def _layout(
    fields: Sequence[Field], sources: list[int], coded: list[int], uncovered: list[Field]
) -> ScaledColumns:
    """`sources` has the table's column for each number and flag, and `coded` for each code."""
    code_of = {source: place for place, source in enumerate(coded, len(sources))}
    features = []
    for field in fields:
        if inputs := [place for place, source in enumerate(sources) if source == field.start]:
            features.append(Feature(code_of.get(field.start, inputs[0]), field.levels > 0, inputs))
    symbols = {code_of[field.start]: field.levels for field in uncovered}
    texts = [range(code_of[f.start], code_of[f.start] + f.tokens) for f in fields if f.tokens]
    return ScaledColumns(len(sources), symbols, texts, features, len(sources) + len(coded))
