"""Estimators of the first release. Each goes on reading and answering as it was trained to."""

import datetime
from collections.abc import Hashable

import pandas as pd

from hdtorch._core.state.upgrades import upgrades
from hdtorch._legacy.noise import FirstNoiseModel, StandIn
from hdtorch.sklearn.base import Estimator
from hdtorch.sklearn.classifier import HDClassifier
from hdtorch.sklearn.regressor import HDRegressor
from hdtorch.sklearn.tables import text
from hdtorch.sklearn.tables.category import Category
from hdtorch.sklearn.tables.column import Column, Reading
from hdtorch.sklearn.tables.date import Date
from hdtorch.sklearn.tables.duration import Duration
from hdtorch.sklearn.tables.number import Number
from hdtorch.sklearn.tables.table import Table
from hdtorch.sklearn.tables.targets import Target


class FirstTable:
    names: list[str] | None
    kinds: list[str]
    categories: dict[int, dict[str, int]]
    date_parts: int

    def upgraded(self) -> Table:
        """Dates are read in UTC, and categories exactly as spelled."""
        labels = self.names or range(len(self.kinds))
        return Table([self._column(*pair) for pair in enumerate(labels)], bool(self.names))

    def _column(self, j: int, label: Hashable) -> Column:
        reading = Reading(label, self.kinds[j])
        if reading.kind == "category":
            return Category(reading, list(self.categories[j]), self.categories[j])
        if reading.kind == "date":
            return Date(reading, self.date_parts > 1, datetime.timezone.utc)
        return Duration(reading) if reading.kind == "duration" else Number(reading)


class VerbatimText(text.Text):
    def strings(self, column: pd.Series) -> list[str]:
        return column.fillna("").tolist()


@upgrades(Estimator)
def _read_columns(estimator: Estimator) -> None:
    state = estimator.__dict__
    if isinstance(state.get("_table"), FirstTable):
        state["_table"] = state["_table"].upgraded()


@upgrades(HDClassifier)
def _read_texts(classifier: HDClassifier) -> None:
    state = classifier.__dict__
    if "module_" in state and state["_table"] is None:
        state.setdefault("_text", VerbatimText(Reading(0, "text", text.describe(False))))


@upgrades(HDRegressor)
def _keep_noise(regressor: HDRegressor) -> None:
    """The noise model stood beside the network. At first there was one target, of plain numbers."""
    state = regressor.__dict__
    if "_noise" in state:
        state["_noises"] = [FirstNoiseModel(state.pop("_noise"))]
        state["_targets"] = [Target.learn(pd.Series([0.0]))]
    if "_noises" in state:
        state["_stand_in"] = StandIn(state["module_"], state.pop("_noises"))
