"""The table that estimators of the first release hold. Their pickles name this place."""

import datetime
from collections.abc import Hashable

from hdtorch.tables import table
from hdtorch.tables.category import Category
from hdtorch.tables.column import Column, Reading
from hdtorch.tables.date import Date
from hdtorch.tables.duration import Duration
from hdtorch.tables.number import Number


class Table:
    names: list[str] | None
    kinds: list[str]
    categories: dict[int, dict[str, int]]
    date_parts: int

    def upgraded(self) -> table.Table:
        """Reads as the model was trained: dates in UTC, and categories exactly as spelled."""
        labels = self.names or range(len(self.kinds))
        return table.Table([self._column(*pair) for pair in enumerate(labels)], bool(self.names))

    def _column(self, j: int, label: Hashable) -> Column:
        reading = Reading(label, self.kinds[j])
        if reading.kind == "category":
            return Category(reading, list(self.categories[j]), self.categories[j])
        if reading.kind == "date":
            return Date(reading, self.date_parts > 1, datetime.timezone.utc)
        return Duration(reading) if reading.kind == "duration" else Number(reading)
